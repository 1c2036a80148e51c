import type { Scheduler } from './scheduler.ts';

/** One run of a node, from its start to its crash. What reaches it while it is paused waits, in order. */
export class SimProcess {
  alive = true;
  paused = false;
  private readonly inbox: (() => void)[] = [];

  constructor(
    readonly id: string,
    private readonly scheduler: Scheduler,
  ) {}

  get running(): boolean {
    return this.alive && !this.paused;
  }

  deliver(input: () => void): void {
    if (!this.alive) return;
    if (this.paused || this.inbox.length > 0) this.inbox.push(input);
    else input();
  }

  /** A process that wakes may run its timers and its callers before it reads its sockets, `lagMs` later. */
  resume(lagMs: number): void {
    this.paused = false;
    this.scheduler.after(lagMs, () => {
      while (this.running && this.inbox.length > 0) this.inbox.shift()?.();
    });
  }
}
