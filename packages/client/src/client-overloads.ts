import { errorOf, type Failure } from '@tiercache/core';
import type { EventLoopGate } from './event-loop-gate.ts';

/**
 * Rejects the calls that a full queue has refused. A loop that does not await can make millions of them in one turn of
 * the event loop, so they share an error and a place at the gate, and each holds only a promise of its own. That promise
 * is not shared, because one caller who handles it would hide the rejection from the callers who do not.
 */
export class Overloads {
  /** The rejections that calls may still share, by their message. There is one message for each kind of queue. */
  private readonly shared = new Map<string, Promise<never>>();

  constructor(
    private readonly gate: EventLoopGate,
    private readonly now: () => number,
  ) {}

  refuse(reason: Failure): Promise<never> {
    return (this.shared.get(reason.message) ?? this.share(reason)).then();
  }

  private share(reason: Failure): Promise<never> {
    const error = errorOf(reason);
    // A loop that awaits each refusal and tries again must let the event loop turn, or the queue would never drain.
    const turn = this.gate.mustWait(this.now()) ? this.gate.wait() : Promise.resolve();
    const rejection = turn.then(() => {
      this.shared.delete(reason.message);
      throw error;
    });
    this.shared.set(reason.message, rejection);
    return rejection;
  }
}
