export interface Timed {
  /** It must not change while the item is in a queue. */
  readonly deadline: number;
  /** The item's place in its queue, or -1. Only the queue sets this. */
  queueIndex: number;
}

/** A binary heap of items by deadline. Any item can be removed, and adding items in order takes constant time. */
export class DeadlineQueue<T extends Timed> {
  private readonly heap: T[] = [];

  get size(): number {
    return this.heap.length;
  }

  /** The item with the earliest deadline, if `now` has reached it. The item stays in the queue. */
  firstDue(now: number): T | undefined {
    const first = this.heap[0];
    return first !== undefined && first.deadline <= now ? first : undefined;
  }

  /** A snapshot, in no order. */
  values(): T[] {
    return this.heap.slice();
  }

  add(item: T): void {
    this.place(item, this.raise(item.deadline, this.heap.length));
  }

  /** Whether the item was there. */
  delete(item: T): boolean {
    const index = item.queueIndex;
    if (index < 0) return false;
    item.queueIndex = -1;
    const last = this.heap.pop() as T;
    if (last !== item) this.place(last, this.lower(last.deadline, this.raise(last.deadline, index)));
    return true;
  }

  /** Moves the free place at `index` towards the root until it suits the deadline, and returns where it ends up. */
  private raise(deadline: number, index: number): number {
    while (index > 0) {
      const above = (index - 1) >> 1;
      const parent = this.heap[above] as T;
      if (parent.deadline <= deadline) break;
      this.place(parent, index);
      index = above;
    }
    return index;
  }

  /** As `raise`, but towards the leaves. */
  private lower(deadline: number, index: number): number {
    const { heap } = this;
    for (let below = 2 * index + 1; below < heap.length; below = 2 * index + 1) {
      if (below + 1 < heap.length && (heap[below + 1] as T).deadline < (heap[below] as T).deadline) below++;
      const child = heap[below] as T;
      if (child.deadline >= deadline) break;
      this.place(child, index);
      index = below;
    }
    return index;
  }

  private place(item: T, index: number): void {
    this.heap[index] = item;
    item.queueIndex = index;
  }
}
