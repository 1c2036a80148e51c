import { cacheOf, type Key } from '../entry.ts';
import { assert } from '../errors.ts';
import type { Child } from './child.ts';

const NO_HOLDERS: readonly Child[] = [];

/** Bounds the keys examined in one tick, so that removing a child from the table never stalls the node. */
const SWEEP_STEP = 20_000;

/** Which children hold each key (R3), in the order in which the keys were first handed out. */
export class Holders {
  /** Most keys have one holder, which needs no set. */
  private readonly table = new Map<Key, Child | Set<Child>>();
  /**
   * Children that have gone but are still listed. A sweep removes them, as an index by child would double the memory.
   */
  private readonly departed = new Set<Child>();
  private sweep: Iterator<Key> | undefined;

  constructor(private readonly onLastHolderGone: (key: Key) => void) {}

  get size(): number {
    return this.table.size;
  }

  has(key: Key): boolean {
    return this.table.has(key);
  }

  keys(): Iterable<Key> {
    return this.table.keys();
  }

  of(key: Key): Iterable<Child> {
    const holders = this.table.get(key);
    if (holders === undefined) return NO_HOLDERS;
    return holders instanceof Set ? holders : [holders];
  }

  /** The given keys, grouped by the children that hold them. */
  byChild(keys: readonly Key[]): Map<Child, Key[]> {
    const groups = new Map<Child, Key[]>();
    for (const key of keys) {
      for (const child of this.of(key)) {
        const group = groups.get(child);
        if (group) group.push(key);
        else groups.set(child, [key]);
      }
    }
    return groups;
  }

  add(key: Key, child: Child): void {
    assert(child.linked, 'only a child that can receive changes becomes a holder');
    const holders = this.table.get(key);
    if (holders === child) return;
    if (holders === undefined) this.table.set(key, child);
    else if (!(holders instanceof Set)) this.table.set(key, new Set([holders, child]));
    else if (holders.has(child)) return;
    else holders.add(child);
    child.heldKeys++;
    child.heldCaches.add(cacheOf(key));
  }

  remove(key: Key, child: Child): void {
    const holders = this.table.get(key);
    if (holders instanceof Set ? !holders.delete(child) : holders !== child) return;
    if (--child.heldKeys === 0) {
      this.departed.delete(child);
      child.heldCaches.clear();
    }
    if (holders instanceof Set && holders.size > 0) return;
    this.table.delete(key);
    this.onLastHolderGone(key);
  }

  /**
   * The keys that were handed out longest ago. They move to the back of the table, so that the next call picks others.
   */
  takeOldest(count: number): Key[] {
    const oldest: [Key, Child | Set<Child>][] = [];
    for (const row of this.table) if (oldest.push(row) >= count) break;
    for (const [key, holders] of oldest) {
      this.table.delete(key);
      this.table.set(key, holders);
    }
    return oldest.map(([key]) => key);
  }

  /** Removes a child from every key, over the next ticks. */
  forget(child: Child): void {
    if (child.heldKeys > 0) this.departed.add(child);
  }

  /** The caller must clear each child's `heldKeys` and `heldCaches`. */
  clear(): void {
    this.table.clear();
    this.departed.clear();
  }

  checkInvariants(children: ReadonlySet<Child>): void {
    const counts = new Map<Child, number>();
    for (const key of this.table.keys()) {
      for (const child of this.of(key)) {
        assert(children.has(child) || this.departed.has(child), 'a holder is a current child, or is being swept out');
        counts.set(child, (counts.get(child) ?? 0) + 1);
      }
    }
    for (const child of children)
      assert(child.heldKeys === (counts.get(child) ?? 0), "a child's count of keys is exact");
  }

  tick(): void {
    for (let step = 0; step < SWEEP_STEP && this.departed.size > 0; step++) {
      this.sweep ??= this.table.keys();
      const next = this.sweep.next();
      if (next.done) {
        this.sweep = undefined;
        return;
      }
      for (const child of this.of(next.value)) if (this.departed.has(child)) this.remove(next.value, child);
    }
    // An unfinished iterator would keep every backing store that the Map has outgrown in memory.
    if (this.departed.size === 0) this.sweep = undefined;
  }
}
