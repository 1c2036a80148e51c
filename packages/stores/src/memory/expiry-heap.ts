export interface Expiring {
  readonly expiresAt: number;
  /** The item's index in the heap, so that it can leave without a search. -1 while it is outside. */
  place: number;
}

/** A binary heap with the item that expires first on top. */
export class ExpiryHeap<T extends Expiring> {
  private readonly items: T[] = [];

  get first(): T | undefined {
    return this.items[0];
  }

  add(item: T): void {
    this.settle(item, this.items.length);
  }

  remove(item: T): void {
    if (item.place < 0) return;
    const last = this.items.pop();
    if (last && last !== item) this.settle(last, item.place);
    item.place = -1;
  }

  /** Fills a hole with the item, after moving the hole up or down to where the item belongs. */
  private settle(item: T, from: number): void {
    let hole = from;
    for (let next = this.inTheWay(item, hole); next; next = this.inTheWay(item, hole)) {
      const vacated = next.place;
      this.put(next, hole);
      hole = vacated;
    }
    this.put(item, hole);
  }

  private inTheWay({ expiresAt }: T, hole: number): T | undefined {
    const parent = hole > 0 ? this.items[(hole - 1) >> 1] : undefined;
    if (parent && parent.expiresAt > expiresAt) return parent;
    const left = this.items[2 * hole + 1];
    const right = this.items[2 * hole + 2];
    const child = left && right && right.expiresAt < left.expiresAt ? right : left;
    return child && child.expiresAt < expiresAt ? child : undefined;
  }

  private put(item: T, place: number): void {
    this.items[place] = item;
    item.place = place;
  }
}
