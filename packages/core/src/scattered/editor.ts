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

/** The outcome of a write whose date is too old to judge it by, and which has no twin. */
export const REDATE = 0;

const OVERTAKEN = failure('ABORTED', "this client's later write to the same key was applied first");
const TOO_OLD = failure('ABORTED', 'the write was under way for longer than its key keeps receipts');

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

  /** Gives the write's version, or `REDATE`. */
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
    if (edit.date <= (item?.horizon ?? -Infinity) || Math.abs(time - edit.date) > bounds.keyReceiptLifeMs / 2) {
      counters.writesRedated++;
      return edit.retry ? refuseWrite(true, TOO_OLD) : REDATE;
    }
    if (isOvertaken(item, edit) || isOvertaken(marker, edit)) {
      counters.stragglers++;
      return OVERTAKEN;
    }

    const version = this.version(segment) + 1;
    const conflict = checkConditions(key, edit, item?.entry, marker?.entry);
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
    const slots = [...this.shelf.segment(segment).slots.values()].filter(({ item }) => item.key.startsWith(marker));
    for (const slot of slots) {
      const { entry } = slot.item;
      if (entry.kind !== 'missing' && entry.version < version && !isOvertaken(slot.item, edit)) this.bury(slot);
    }
    return slots;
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

function checkConditions(
  key: Key,
  edit: Edit,
  entry: Entry | undefined,
  marker: Entry | undefined,
): Failure | undefined {
  const { ifVersion, loadToken = Infinity } = edit;
  const actual = entry && entry.kind !== 'missing' ? entry.version : 0;
  if (ifVersion !== undefined && ifVersion !== actual) return conflictOf(key, ifVersion, actual);
  const beaten = Math.max(entry?.version ?? 0, marker?.version ?? 0) > loadToken;
  return beaten ? failure('CONFLICT', 'a write came before the loaded value') : undefined;
}
