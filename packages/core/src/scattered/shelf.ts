import { cacheOf, type Key, type Value } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Item } from './messages.ts';
import type { ScatteredOptions } from './options.ts';

/** What a slot and each of its receipts cost beyond key and value. */
const SLOT_BYTES = 350;
const RECEIPT_BYTES = 100;

const NOBODY: readonly string[] = [];

/** A node's copy of a key. The other fields mean something only at the key's primary. */
export class Slot {
  /** The other members that may have a copy, of any age. */
  holders = NOBODY;
  /** One that is known to have this very copy. */
  backup: string | undefined = undefined;

  constructor(public item: Item) {}

  addHolder(id: string): void {
    if (!this.holders.includes(id)) this.holders = [...this.holders, id];
  }
}

export class Segment {
  readonly slots = new Map<Key, Slot>();
  /** The highest stamp seen here. At the primary it is the version counter. */
  highest = 0;
  /** The highest stamp of a copy that was removed here. */
  forgotten = 0;
  /** Slots with a value. */
  live = 0;
}

/** An L1's copies of scattered keys, as primary and as backup. Nothing is ever evicted. */
export class Shelf {
  readonly segments = new Map<number, Segment>();
  bytes = 0;
  private readonly bytesByCache = new Map<string, number>();

  constructor(private readonly options: ScatteredOptions) {}

  segment(number: number): Segment {
    let segment = this.segments.get(number);
    if (!segment) {
      segment = new Segment();
      this.segments.set(number, segment);
    }
    return segment;
  }

  slot(segment: number, key: Key): Slot | undefined {
    return this.segments.get(segment)?.slots.get(key);
  }

  /** Keeps the item unless there is a newer one. Gives the key's slot. */
  keep(item: Item): Slot {
    const segment = this.segment(item.segment);
    segment.highest = Math.max(segment.highest, item.stamp);
    let slot = segment.slots.get(item.key);
    if (slot && slot.item.stamp >= item.stamp) return slot;
    if (slot) {
      this.rewrite(slot, item);
      slot.backup = undefined;
    } else {
      slot = new Slot(item);
      segment.slots.set(item.key, slot);
      this.charge(item, 1);
    }
    return slot;
  }

  rewrite(slot: Slot, item: Item): void {
    this.charge(slot.item, -1);
    slot.item = item;
    this.charge(item, 1);
  }

  remove({ item }: Slot): void {
    const segment = this.segment(item.segment);
    segment.slots.delete(item.key);
    segment.forgotten = Math.max(segment.forgotten, item.stamp);
    this.charge(item, -1);
  }

  clear(): void {
    this.segments.clear();
    this.bytesByCache.clear();
    this.bytes = 0;
  }

  /** Refuses a value that would grow a full node. A delete always fits, and so does a copy that a transfer brings. */
  checkRoom(node: string, segment: number, key: Key, { kind, data }: Value): Failure | undefined {
    const held = this.slot(segment, key)?.item.entry;
    const growth = held ? data.length - held.data.length : key.length + data.length + SLOT_BYTES;
    if (kind === 'missing' || growth <= 0) return undefined;
    const cache = cacheOf(key);
    const own = this.options.caches.get(cache)?.maxBytes ?? Infinity;
    if (this.bytes + growth <= this.options.maxBytes && (this.bytesByCache.get(cache) ?? 0) + growth <= own)
      return undefined;
    return failure(
      'OVERLOADED',
      `${node} has no room left for the scattered cache "${cache}": raise maxBytes, or delete keys, whose room is free a minute later`,
    );
  }

  private charge({ segment, key, entry, receipts }: Item, sign: 1 | -1): void {
    const bytes = sign * (key.length + entry.data.length + SLOT_BYTES + receipts.length * RECEIPT_BYTES);
    const cache = cacheOf(key);
    this.bytes += bytes;
    this.bytesByCache.set(cache, (this.bytesByCache.get(cache) ?? 0) + bytes);
    if (entry.kind !== 'missing') this.segment(segment).live += sign;
  }
}
