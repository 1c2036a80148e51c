/** A standby database node waits here for the lock in Postgres, which makes its owner the active database (R19). */
import { setTimeout as sleep } from 'node:timers/promises';
import { TiercacheError } from '@tiercache/core';
import type { DatabaseIncarnation } from './incarnation.ts';
import type { Log } from './logs/logger.ts';

const RETRY_MS = 1000;

export interface StandbyHost {
  readonly log: Log;
  /** Resolves once this node has the lock. */
  open(signal: AbortSignal): Promise<DatabaseIncarnation>;
  onActive(incarnation: DatabaseIncarnation): void;
  /** Called for an error that a retry would not fix, such as a wrong configuration. */
  onFailure(error: unknown): void;
}

export class Standby {
  readonly #cancel = new AbortController();
  readonly #ended: Promise<void>;

  constructor(host: StandbyHost) {
    this.#ended = this.#wait(host).catch(host.onFailure);
  }

  /**
   * Stops waiting. `onActive` is not called after this, and the promise resolves once the node holds nothing in
   * Postgres.
   */
  cancel(): Promise<void> {
    this.#cancel.abort();
    return this.#ended;
  }

  async #wait({ log, open, onActive }: StandbyHost): Promise<void> {
    const { signal } = this.#cancel;
    let lastMessage: string | undefined;
    while (!signal.aborted) {
      try {
        const incarnation = await open(signal);
        return signal.aborted ? await incarnation.close() : onActive(incarnation);
      } catch (error) {
        if (signal.aborted) return;
        if (!(error instanceof TiercacheError) || error.code === 'INVALID') throw error;
        const message = `could not take over, and will try again: ${error.message}`;
        log.write(message === lastMessage ? 'debug' : 'warn', { type: 'standby', message });
        lastMessage = message;
        await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
      }
    }
  }
}
