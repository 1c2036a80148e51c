import type { Scheduler } from './scheduler.ts';

/** The process of one incarnation of a node. Input that arrives while it is paused waits, in order. */
export class SimProcess {
  alive = true;
  paused = false;
  private readonly inbox: (() => void)[] = [];
  private inStep = false;

  constructor(
    readonly id: string,
    private readonly scheduler: Scheduler,
    private readonly afterStep: () => void,
  ) {}

  get running(): boolean {
    return this.alive && !this.paused;
  }

  deliver(input: () => void): void {
    if (!this.alive) return;
    if (this.paused || this.inbox.length > 0) this.inbox.push(input);
    else this.run(input);
  }

  /** Runs the node's code now, ahead of any input that is waiting. A nested call is part of the step around it. */
  run(step: () => void): void {
    const nested = this.inStep;
    this.inStep = true;
    step();
    this.inStep = nested;
    if (!nested && this.alive) this.afterStep();
  }

  /**
   * Ends a pause. A real process that wakes may run timers and application code before it reads its sockets, so the
   * waiting input is handled only `lagMs` later.
   */
  resume(lagMs: number): void {
    this.paused = false;
    this.scheduler.after(lagMs, () => {
      while (this.running) {
        const input = this.inbox.shift();
        if (!input) return;
        this.run(input);
      }
    });
  }
}
