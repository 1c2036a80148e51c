export interface Expiring {
  readonly expiresAt: number;
  /**
   * The item's index in the heap, which lets it be removed without a search. It is -1 while the item is not in the
   * heap.
   */
  heapIndex: number;
}

/** A binary heap with the item that expires first on top. */
export class ExpiryHeap<T extends Expiring> {
  private readonly items: T[] = [];

  get first(): T | undefined {
    return this.items[0];
  }

  add(item: T): void {
    this.sift(item, this.items.length);
  }

  remove(item: T): void {
    if (item.heapIndex < 0) return;
    const last = this.items.pop();
    if (last && last !== item) this.sift(last, item.heapIndex);
    item.heapIndex = -1;
  }

  /** Fills a hole with the item, after moving the hole up or down to where the item belongs. */
  private sift(item: T, from: number): void {
    let hole = from;
    for (let next = this.nextToSwap(item, hole); next; next = this.nextToSwap(item, hole)) {
      const vacated = next.heapIndex;
      this.put(next, hole);
      hole = vacated;
    }
    this.put(item, hole);
  }

  private nextToSwap({ expiresAt }: T, hole: number): T | undefined {
    const parent = hole > 0 ? this.items[(hole - 1) >> 1] : undefined;
    if (parent && parent.expiresAt > expiresAt) return parent;
    const left = this.items[2 * hole + 1];
    const right = this.items[2 * hole + 2];
    const child = left && right && right.expiresAt < left.expiresAt ? right : left;
    return child && child.expiresAt < expiresAt ? child : undefined;
  }

  private put(item: T, heapIndex: number): void {
    this.items[heapIndex] = item;
    item.heapIndex = heapIndex;
  }
}
