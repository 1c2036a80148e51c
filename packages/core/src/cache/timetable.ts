const SLOT_MS = 250;

/** Items looked at in one call, so that many falling due together do not stall the node. */
const STEP = 10_000;

export interface Due<T> {
  /** `Infinity` for never. It may move later without the timetable being told. */
  readonly dueAt: number;
  /** The timetable's own. */
  dueIn: Set<T> | undefined;
}

/** Finds the items that have fallen due, a quarter of a second late at most, in constant time for each. */
export class Timetable<T extends Due<T>> {
  private readonly slots = new Map<number, Set<T>>();
  /** No earlier slot exists. */
  private first = Infinity;

  /** Adds an item, or moves it. */
  set(item: T): void {
    this.delete(item);
    if (item.dueAt === Infinity) return;
    const slot = Math.ceil(item.dueAt / SLOT_MS);
    item.dueIn = this.slots.get(slot) ?? new Set();
    this.slots.set(slot, item.dueIn.add(item));
    this.first = Math.min(this.first, slot);
  }

  delete(item: T): void {
    item.dueIn?.delete(item);
    item.dueIn = undefined;
  }

  clear(): void {
    this.slots.clear();
    this.first = Infinity;
  }

  takeDue(time: number, onDue: (item: T) => void): void {
    const last = Math.floor(time / SLOT_MS);
    if (last - this.first > this.slots.size) this.skipEmptySlots();
    for (let steps = 0; this.first <= last && steps < STEP; steps++) {
      const slot = this.first;
      for (const item of this.slots.get(slot) ?? []) {
        if (++steps > STEP) return;
        if (item.dueAt > time) {
          this.set(item);
        } else {
          this.delete(item);
          onDue(item);
        }
      }
      this.slots.delete(slot);
      this.first = this.slots.size === 0 ? Infinity : slot + 1;
    }
  }

  private skipEmptySlots(): void {
    this.first = Infinity;
    for (const slot of this.slots.keys()) this.first = Math.min(this.first, slot);
  }
}
