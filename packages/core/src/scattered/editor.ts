import type { Context } from '../context.ts';
import { quote } from '../describe.ts';
import { cacheOf, type Entry, entryOf, isExpired, type Key, MISSING, nameOf } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { conflictOf, refuseWrite } from '../outcomes.ts';
import { markerOf } from './layout.ts';
import type { Edit, Item, KeyReceipt } from './messages.ts';
import type { ScatteredOptions } from './options.ts';
import type { Shelf, Slot } from './shelf.ts';

/**
 * Each view starts its counters this much higher. What a new primary gathers tells it the highest version that is
 * left, and this keeps it above those that a double failure has taken too.
 */
const VERSIONS_PER_VIEW = 2 ** 32;

const OVERTAKEN = failure('ABORTED', "this client's later write to the same key was applied first");
const TOO_OLD = failure('ABORTED', 'the write was under way for longer than its key keeps receipts');
const CROWDED = failure('OVERLOADED', 'the key has more writes under way than it keeps receipts for');
const BEATEN = failure('CONFLICT', 'a write came before the loaded value');

/** Decides and applies the writes to the keys that a primary knows, each once. Times are cluster time. */
export class Editor {
  constructor(
    private readonly context: Context,
    private readonly options: ScatteredOptions,
    private readonly shelf: Shelf,
    private readonly view: number,
    private readonly onChanged: (slot: Slot) => void,
  ) {}

  /** The latest version given out in the segment. */
  version(segment: number): number {
    return Math.max(this.shelf.segment(segment).highest, this.view * VERSIONS_PER_VIEW);
  }

  /** The key's slot. An entry that has expired is deleted first, so that no slower clock can bring it back. */
  slot(segment: number, key: Key, time: number): Slot | undefined {
    const slot = this.shelf.slot(segment, key);
    if (slot && isExpired(slot.item.entry, time)) this.bury(slot);
    return slot;
  }

  /** Gives the write's version. */
  write(segment: number, key: Key, edit: Edit, time: number): number | Failure {
    const { counters, bounds, self } = this.context;
    const item = this.slot(segment, key, time)?.item;
    const marker = this.shelf.slot(segment, markerOf(key))?.item;
    const receipt = item?.receipts.find(({ client, seq }) => client === edit.client && seq === edit.seq);
    if (receipt) {
      counters.retriesAnswered++;
      return receipt.version || failure('CONFLICT', `the condition on key ${quote(nameOf(key))} did not hold`);
    }
    // Only half of a receipt's life counts, as the primary that let it expire may have had a faster clock.
    if (Math.abs(time - edit.date) > bounds.keyReceiptLifeMs / 2) {
      counters.stragglers++;
      return refuseWrite(edit.retry, TOO_OLD);
    }
    // A new date will not do, here or above: it would let the write land on a later one of its client.
    const touched = key === markerOf(key) ? this.slotsOf(segment, key).map((slot) => slot.item) : [item, marker];
    if (touched.some((each) => each && mayHaveForgotten(each, edit))) {
      counters.overloads++;
      return refuseWrite(edit.retry, CROWDED);
    }
    if (isOvertaken(item, edit) || isOvertaken(marker, edit)) {
      counters.stragglers++;
      return OVERTAKEN;
    }

    const version = this.version(segment) + 1;
    const conflict = checkVersion(key, edit, item?.entry) ?? this.checkLoad(segment, edit, item, marker);
    if (conflict) {
      // A twin may come when the condition holds again, and must get the same answer.
      if (edit.retry) this.put(segment, key, item?.entry ?? entryOf(MISSING, version), edit, 0);
      return conflict;
    }
    const full = this.shelf.checkRoom(self.id, segment, key, edit);
    if (full) {
      counters.overloads++;
      return refuseWrite(edit.retry, full);
    }
    const ttlMs = edit.ttlMs ?? this.options.caches.get(cacheOf(key))?.ttlMs;
    counters.scatteredWrites++;
    this.put(segment, key, entryOf(edit, version, ttlMs && Math.ceil(time + ttlMs)), edit, version);
    return version;
  }

  /** Deletes what a cache had in a segment before a `clear` of this version. Gives all of its slots there. */
  clear(segment: number, marker: Key, edit: Edit, version: number): Slot[] {
    const slots = this.slotsOf(segment, marker);
    for (const { item } of slots) {
      // A tombstone may outlive a crash that the marker does not, so it bears the receipt too.
      const isDone = item.receipts.some(({ client, seq }) => client === edit.client && seq >= edit.seq);
      if (item.entry.kind === 'missing' || item.entry.version > version || isDone) continue;
      this.put(segment, item.key, entryOf(MISSING, this.version(segment) + 1), edit, version);
    }
    return slots;
  }

  private slotsOf(segment: number, marker: Key): Slot[] {
    return [...this.shelf.segment(segment).slots.values()].filter(({ item }) => item.key.startsWith(marker));
  }

  private checkLoad(
    segment: number,
    edit: Edit,
    item: Item | undefined,
    marker: Item | undefined,
  ): Failure | undefined {
    if (edit.loadToken === undefined) return undefined;
    // With no copy, the last write may have been a delete whose tombstone has gone, here or at an earlier primary.
    const forgotten = Math.max(this.shelf.segment(segment).forgotten, this.view * VERSIONS_PER_VIEW);
    const latest = Math.max(item?.entry.version ?? forgotten, marker?.entry.version ?? 0);
    return latest > edit.loadToken ? BEATEN : undefined;
  }

  private bury({ item }: Slot): void {
    const stamp = this.version(item.segment) + 1;
    this.onChanged(this.shelf.keep({ ...item, stamp, entry: entryOf(MISSING, stamp) }));
  }

  private put(segment: number, key: Key, entry: Entry, { client, seq, floor, date }: Edit, version: number): void {
    const before = this.shelf.slot(segment, key)?.item;
    const receipts: KeyReceipt[] = before?.receipts.filter((old) => old.client !== client || old.seq >= floor) ?? [];
    receipts.push({ client, seq, date, version });
    let horizon = before?.horizon ?? -1;
    for (const oldest of receipts.splice(0, Math.max(0, receipts.length - this.context.bounds.keyReceipts)))
      horizon = Math.max(horizon, oldest.date);
    this.onChanged(this.shelf.keep({ segment, key, stamp: this.version(segment) + 1, entry, receipts, horizon }));
  }
}

function isOvertaken(item: Item | undefined, { client, seq }: Edit): boolean {
  return item?.receipts.some((later) => later.client === client && later.seq > seq) ?? false;
}

/** Receipts go oldest first, so while one of a client's earlier writes has its receipt, so has every later one. */
function mayHaveForgotten({ horizon, receipts }: Item, { client, seq, date }: Edit): boolean {
  return date <= horizon && !receipts.some((earlier) => earlier.client === client && earlier.seq < seq);
}

function checkVersion(key: Key, { ifVersion }: Edit, entry: Entry | undefined): Failure | undefined {
  const actual = entry && entry.kind !== 'missing' ? entry.version : 0;
  return ifVersion === undefined || ifVersion === actual ? undefined : conflictOf(key, ifVersion, actual);
}
