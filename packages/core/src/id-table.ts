const MIN_SLOTS = 16;

/**
 * Gives ids to short-lived items, counting from 1, and finds them by id. See `ChurnMap` for why this is not a `Map`.
 */
export class IdTable<T extends { id: number }> {
  size = 0;
  /** An item's slot is its id modulo the length. An id whose slot is taken is skipped. */
  private slots = emptySlots<T>(MIN_SLOTS);
  private lastId = 0;

  /** Sets the item's id. */
  add(item: T): void {
    if (this.size * 2 >= this.slots.length) this.resize(this.slots.length * 2);
    do item.id = ++this.lastId;
    while (this.slots[item.id % this.slots.length] !== undefined);
    this.slots[item.id % this.slots.length] = item;
    this.size++;
  }

  get(id: number): T | undefined {
    const item = this.slots[id % this.slots.length];
    return item?.id === id ? item : undefined;
  }

  /** Whether the item was there. */
  delete(item: T): boolean {
    if (this.get(item.id) !== item) return false;
    this.slots[item.id % this.slots.length] = undefined;
    if (--this.size === 0 && this.slots.length > 1024) this.resize(MIN_SLOTS);
    return true;
  }

  /** A snapshot, in no order. */
  values(): T[] {
    return this.size === 0 ? [] : this.slots.filter((item) => item !== undefined);
  }

  private resize(length: number): void {
    const items = this.values();
    this.slots = emptySlots(length);
    for (const item of items) this.slots[item.id % length] = item;
  }
}

function emptySlots<T>(length: number): (T | undefined)[] {
  return new Array<T | undefined>(length).fill(undefined);
}
