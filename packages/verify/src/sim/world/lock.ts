import type { Scheduler } from './scheduler.ts';

/** The store's lock, which elects the active database. Its holder loses it by falling silent, and is not told. */
export class SimStoreLock {
  /** The machines that cannot reach the store. */
  readonly cutOff = new Set<string>();
  /** How long a silent holder keeps the lock. Safety must not depend on this time. */
  idleMs = 1000;
  /** Makes the holder lose the lock just after its next renewal, when its leader lease has the longest to run. */
  loseAfterRenewal = false;
  /** Each is called once, when the lock is next released. */
  readonly waiters = new Set<() => void>();
  private renewedAt = -Infinity;

  constructor(private readonly scheduler: Scheduler) {}

  get free(): boolean {
    return this.scheduler.now >= this.renewedAt + this.idleMs;
  }

  /**
   * Called when the database that owns the store takes the lock or confirms it, even if the lock had lapsed meanwhile.
   */
  renew(): void {
    this.renewedAt = this.scheduler.now;
    if (this.loseAfterRenewal) this.release();
  }

  /** Frees the lock at once, as when the holder's connection to the store ends. */
  release(): void {
    this.renewedAt = -Infinity;
    this.loseAfterRenewal = false;
    for (const waiter of this.waiters) this.scheduler.after(0, waiter);
    this.waiters.clear();
  }
}
