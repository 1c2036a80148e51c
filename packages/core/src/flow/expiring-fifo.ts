/** A first-in, first-out queue of items that each have a deadline. Until one is due, a tick costs nothing. */
export class ExpiringFifo<T extends { readonly deadline: number }> {
  private items: (T | undefined)[] = [];
  private head = 0;
  /** No item was added with an earlier deadline. An item that is abandoned later is found late, or at the front. */
  private earliestDeadline = Infinity;

  get size(): number {
    return this.items.length - this.head;
  }

  get first(): T | undefined {
    return this.items[this.head];
  }

  push(item: T): void {
    this.items.push(item);
    this.earliestDeadline = Math.min(this.earliestDeadline, item.deadline);
  }

  removeFirst(): void {
    this.items[this.head++] = undefined;
    if (this.head * 2 < this.items.length) return;
    this.items = this.items.slice(this.head);
    this.head = 0;
    if (this.items.length === 0) this.earliestDeadline = Infinity;
  }

  /** Removes the items whose deadline has passed, and returns them. */
  takeExpired(now: number): T[] {
    const expired: T[] = [];
    if (now < this.earliestDeadline) return expired;
    const { items } = this;
    this.items = [];
    this.head = 0;
    this.earliestDeadline = Infinity;
    for (const item of items) {
      if (item === undefined) continue;
      if (now < item.deadline) this.push(item);
      else expired.push(item);
    }
    return expired;
  }
}
