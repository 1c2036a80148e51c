import { TiercacheError } from '@tiercache/core';
import { type CallResult, type Invocation, Recorder } from '../../packages/verify/src/chaos/recorder.ts';
import type { Client } from '../support/cluster.ts';

export const SCATTERED_CACHE = 'carts';

/**
 * Keys of a family are written in one way. Even cached reads must be linearizable for `critical` keys, and every
 * operation must be for `scattered` ones.
 */
export type Family = 'critical' | 'plain' | 'scattered';

const HOT_KEYS = 6;
/** These are written only at the start, so only storage and state transfers can keep them. */
const COLD_KEYS = 100;

export interface App {
  readonly id: string;
  readonly client: Client;
}

const randomBelow = (limit: number) => Math.floor(Math.random() * limit);

/** Reads and writes by clients of either build, recorded as a history for the checker. */
export class RecordedLoad {
  readonly recorder = new Recorder();
  private values = 0;

  constructor(
    private readonly families: readonly Family[],
    private readonly leaseMs: number,
  ) {}

  /** Returns whether the cluster answered every call. */
  writeAll(app: App): Promise<boolean> {
    return this.forEveryKey((family, key) => this.write(app, family, key));
  }

  /** Critical reads reveal a lost write, and plain ones after a sync reveal a stale copy. */
  async readAll(app: App): Promise<boolean> {
    return (
      (await this.record({ client: app.id, op: 'sync' }, () => app.client.sync().then(() => ({})))) &&
      (await this.forEveryKey((family, key) => this.read(app, family, key, false))) &&
      (await this.forEveryKey((family, key) => this.read(app, family, key, true)))
    );
  }

  /** Writes a hot key of one family, and reads some. Returns whether the cluster answered every call. */
  async step(app: App, round: number): Promise<boolean> {
    const family = this.families[round % this.families.length];
    const hotKey = () => `${family}-${randomBelow(HOT_KEYS)}`;
    const answers = [await this.write(app, family, hotKey())];
    for (let reads = 0; reads < 4; reads++) answers.push(await this.read(app, family, hotKey(), randomBelow(8) === 0));
    return answers.every(Boolean);
  }

  private async forEveryKey(call: (family: Family, key: string) => Promise<boolean>): Promise<boolean> {
    const calls = this.families.flatMap((family) =>
      Array.from({ length: HOT_KEYS + COLD_KEYS }, (_, index) => call(family, `${family}-${index}`)),
    );
    return (await Promise.all(calls)).every(Boolean);
  }

  private write(app: App, family: Family, key: string): Promise<boolean> {
    const value = `v${++this.values}`;
    const lease = family === 'plain' && { lease: this.leaseMs * 1000 };
    return this.record({ client: app.id, op: 'write', key, value, ...lease }, () =>
      cacheOf(app, family).set(key, value, { critical: family === 'critical' }),
    );
  }

  private read(app: App, family: Family, key: string, critical: boolean): Promise<boolean> {
    return this.record({ client: app.id, op: 'read', key, cached: !critical && family !== 'scattered' }, async () => {
      const entry = await cacheOf(app, family).getEntry(key, { critical });
      return entry ? { value: entry.value, version: entry.version, source: entry.source } : { value: null };
    });
  }

  /** Each build has an error class of its own, which the recorder would not recognize. */
  private record(invocation: Invocation, call: () => Promise<CallResult>): Promise<boolean> {
    return this.recorder.record([invocation], () =>
      call().catch((error) => {
        throw error.name === 'TiercacheError' ? new TiercacheError(error.code, error.message) : error;
      }),
    );
  }
}

function cacheOf({ client }: App, family: Family) {
  return client.cache(family === 'scattered' ? SCATTERED_CACHE : undefined);
}
