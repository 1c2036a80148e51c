import type { Context } from '../context.ts';
import { quote } from '../describe.ts';
import { cacheOf, type Entry, entryOf, isExpired, type Key, MISSING, nameOf } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { conflictOf, refuseWrite } from '../outcomes.ts';
import { clearMarkerOf } from './layout.ts';
import type { Edit, Item, KeyReceipt } from './messages.ts';
import type { ScatteredOptions } from './options.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';

/**
 * Each view starts its counters this much higher. What a new primary gathers tells it the highest version that is
 * left, and this keeps it above those that a double failure has taken too.
 */
const VERSIONS_PER_VIEW = 2 ** 32;

const OVERTAKEN = failure('ABORTED', "this client's later write to the same key was applied first");
const TOO_OLD = failure('ABORTED', 'the write was under way for longer than its key keeps receipts');
const TOO_MANY_WRITES = failure('OVERLOADED', 'the key has more writes under way than it keeps receipts for');
const SUPERSEDED = failure('CONFLICT', 'a write came before the loaded value');

/** Decides and applies the writes to the keys that a primary knows, each once. Times are cluster time. */
export class WriteApplier {
  constructor(
    private readonly context: Context,
    private readonly options: ScatteredOptions,
    private readonly store: SegmentStore,
    private readonly view: number,
    private readonly onChanged: (record: KeyRecord) => void,
  ) {}

  /** The latest version given out in the segment. */
  latestVersion(segment: number): number {
    return Math.max(this.store.segment(segment).highestRevision, this.view * VERSIONS_PER_VIEW);
  }

  /** The key's slot. An entry that has expired is deleted first, so that no slower clock can bring it back. */
  currentRecord(segment: number, key: Key, time: number): KeyRecord | undefined {
    const record = this.store.get(segment, key);
    if (record && isExpired(record.copy.entry, time)) this.expire(record);
    return record;
  }

  /** Gives the write's version. */
  apply(segment: number, key: Key, write: Edit, time: number): number | Failure {
    const { counters, bounds, self } = this.context;
    const copy = this.currentRecord(segment, key, time)?.copy;
    const marker = this.store.get(segment, clearMarkerOf(key))?.copy;
    const receipt = copy?.receipts.find(({ client, seq }) => client === write.client && seq === write.seq);
    if (receipt) {
      counters.retriesAnswered++;
      return receipt.version || failure('CONFLICT', `the condition on key ${quote(nameOf(key))} did not hold`);
    }
    // Only half of a receipt's life counts, as the primary that let it expire may have had a faster clock.
    if (Math.abs(time - write.date) > bounds.keyReceiptLifeMs / 2) {
      counters.stragglers++;
      return refuseWrite(write.retry, TOO_OLD);
    }
    // A new date will not do, here or above: it would let the write land on a later one of its client.
    const touched =
      key === clearMarkerOf(key) ? this.recordsOfCache(segment, key).map((record) => record.copy) : [copy, marker];
    if (touched.some((each) => each && mayHaveLostReceipt(each, write))) {
      counters.overloads++;
      return refuseWrite(write.retry, TOO_MANY_WRITES);
    }
    if (isOvertaken(copy, write) || isOvertaken(marker, write)) {
      counters.stragglers++;
      return OVERTAKEN;
    }

    const version = this.latestVersion(segment) + 1;
    const conflict = checkVersion(key, write, copy?.entry) ?? this.checkLoad(segment, write, copy, marker);
    if (conflict) {
      // A twin may come when the condition holds again, and must get the same answer.
      if (write.retry) this.putWithReceipt(segment, key, copy?.entry ?? entryOf(MISSING, version), write, 0);
      return conflict;
    }
    const noRoom = this.store.checkRoom(self.id, segment, key, write);
    if (noRoom) {
      counters.overloads++;
      return refuseWrite(write.retry, noRoom);
    }
    const ttlMs = write.ttlMs ?? this.options.caches.get(cacheOf(key))?.ttlMs;
    counters.scatteredWrites++;
    this.putWithReceipt(segment, key, entryOf(write, version, ttlMs && Math.ceil(time + ttlMs)), write, version);
    return version;
  }

  /** Deletes what a cache had in a segment before a `clear` of this version. Gives all of its slots there. */
  clear(segment: number, marker: Key, write: Edit, version: number): KeyRecord[] {
    const records = this.recordsOfCache(segment, marker);
    for (const { copy } of records) {
      // A tombstone may outlive a crash that the marker does not, so it bears the receipt too.
      const isDone = copy.receipts.some(({ client, seq }) => client === write.client && seq >= write.seq);
      if (copy.entry.kind === 'missing' || copy.entry.version > version || isDone) continue;
      this.putWithReceipt(segment, copy.key, entryOf(MISSING, this.latestVersion(segment) + 1), write, version);
    }
    return records;
  }

  private recordsOfCache(segment: number, marker: Key): KeyRecord[] {
    return [...this.store.segment(segment).records.values()].filter(({ copy }) => copy.key.startsWith(marker));
  }

  private checkLoad(
    segment: number,
    write: Edit,
    copy: Item | undefined,
    marker: Item | undefined,
  ): Failure | undefined {
    if (write.loadToken === undefined) return undefined;
    // With no copy, the last write may have been a delete whose tombstone has gone, here or at an earlier primary.
    const highestRemovedRevision = Math.max(
      this.store.segment(segment).highestRemovedRevision,
      this.view * VERSIONS_PER_VIEW,
    );
    const latest = Math.max(copy?.entry.version ?? highestRemovedRevision, marker?.entry.version ?? 0);
    return latest > write.loadToken ? SUPERSEDED : undefined;
  }

  private expire({ copy }: KeyRecord): void {
    const revision = this.latestVersion(copy.segment) + 1;
    this.onChanged(this.store.put({ ...copy, stamp: revision, entry: entryOf(MISSING, revision) }));
  }

  private putWithReceipt(
    segment: number,
    key: Key,
    entry: Entry,
    { client, seq, floor, date }: Edit,
    version: number,
  ): void {
    const before = this.store.get(segment, key)?.copy;
    const receipts: KeyReceipt[] = before?.receipts.filter((old) => old.client !== client || old.seq >= floor) ?? [];
    receipts.push({ client, seq, date, version });
    let receiptHorizon = before?.horizon ?? -1;
    for (const oldest of receipts.splice(0, Math.max(0, receipts.length - this.context.bounds.keyReceipts)))
      receiptHorizon = Math.max(receiptHorizon, oldest.date);
    this.onChanged(
      this.store.put({
        segment,
        key,
        stamp: this.latestVersion(segment) + 1,
        entry,
        receipts,
        horizon: receiptHorizon,
      }),
    );
  }
}

function isOvertaken(copy: Item | undefined, { client, seq }: Edit): boolean {
  return copy?.receipts.some((later) => later.client === client && later.seq > seq) ?? false;
}

/** Receipts go oldest first, so while one of a client's earlier writes has its receipt, so has every later one. */
function mayHaveLostReceipt({ horizon, receipts }: Item, { client, seq, date }: Edit): boolean {
  return date <= horizon && !receipts.some((earlier) => earlier.client === client && earlier.seq < seq);
}

function checkVersion(key: Key, { ifVersion }: Edit, entry: Entry | undefined): Failure | undefined {
  const actual = entry && entry.kind !== 'missing' ? entry.version : 0;
  return ifVersion === undefined || ifVersion === actual ? undefined : conflictOf(key, ifVersion, actual);
}
