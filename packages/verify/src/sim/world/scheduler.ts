interface Task {
  readonly at: number;
  /** Breaks ties in the order of scheduling. */
  readonly order: number;
  readonly run: () => void;
}

/**
 * The simulation's true time, in milliseconds, from which the machines' clocks drift. It jumps from one task to the
 * next.
 */
export class Scheduler {
  now = 0;
  private readonly heap: Task[] = [];
  private scheduled = 0;

  after(delayMs: number, run: () => void): void {
    const { heap } = this;
    const task = { at: this.now + Math.max(0, delayMs), order: this.scheduled++, run };
    let index = heap.length;
    while (index > 0) {
      const parent = heap[(index - 1) >> 1] as Task;
      if (!isBefore(task, parent)) break;
      heap[index] = parent;
      index = (index - 1) >> 1;
    }
    heap[index] = task;
  }

  /** Runs tasks for `durationMs`, or until `done` holds. Returns whether `done` holds. */
  run(durationMs: number, done?: () => boolean): boolean {
    const end = this.now + durationMs;
    while (!done?.()) {
      const task = this.heap[0];
      if (!task || task.at > end) {
        this.now = end;
        return false;
      }
      this.removeFirst();
      this.now = task.at;
      task.run();
    }
    return true;
  }

  private removeFirst(): void {
    const { heap } = this;
    const last = heap.pop();
    if (!last || heap.length === 0) return;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      const right = heap[child + 1];
      if (right && isBefore(right, heap[child] as Task)) child++;
      const first = heap[child] as Task;
      if (!isBefore(first, last)) break;
      heap[index] = first;
      index = child;
    }
    heap[index] = last;
  }
}

function isBefore(a: Task, b: Task): boolean {
  return a.at < b.at || (a.at === b.at && a.order < b.order);
}
