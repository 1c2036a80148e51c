import type { Scheduler } from './scheduler.ts';

/** The store's lock, which chooses among database machines. Its holder loses it by falling silent, and is not told. */
export class SimStoreLock {
  /** The machines that cannot reach the store. */
  readonly cutOff = new Set<string>();
  /** How long a silent holder keeps it. Safety must not depend on this. */
  idleMs = 1000;
  /** The holder will lose it just after its next proof, when its tenure is longest. */
  loseAfterRenewal = false;
  /** Each is told when it is released. */
  readonly waiters = new Set<() => void>();
  private renewedAt = -Infinity;

  constructor(private readonly scheduler: Scheduler) {}

  get free(): boolean {
    return this.scheduler.now >= this.renewedAt + this.idleMs;
  }

  /** The node that has the fence takes the lock, keeps it, or takes it again. */
  renew(): void {
    this.renewedAt = this.scheduler.now;
    if (this.loseAfterRenewal) this.release();
  }

  /** The holder's connection has ended. */
  release(): void {
    this.renewedAt = -Infinity;
    this.loseAfterRenewal = false;
    for (const waiter of this.waiters) this.scheduler.after(0, waiter);
    this.waiters.clear();
  }
}
