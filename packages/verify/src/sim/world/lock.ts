import type { Scheduler } from './scheduler.ts';

/** The store's lock, which chooses among database machines. Its holder loses it by falling silent, and is not told. */
export class Lock {
  /** The machines that cannot reach the store. */
  readonly cutOff = new Set<string>();
  /** How long a silent holder keeps it. Safety must not depend on this. */
  idleMs = 1000;
  private heardAt = -Infinity;

  constructor(private readonly scheduler: Scheduler) {}

  get free(): boolean {
    return this.scheduler.now >= this.heardAt + this.idleMs;
  }

  /** The node that has the fence takes the lock, keeps it, or takes it again. */
  hold(): void {
    this.heardAt = this.scheduler.now;
  }

  /** The holder's connection has ended. */
  release(): void {
    this.heardAt = -Infinity;
  }
}
