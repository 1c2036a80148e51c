import { cacheOf, type Key, type Value } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Item } from './messages.ts';
import type { ScatteredOptions } from './options.ts';

/** What a slot and each of its receipts cost beyond key and value. */
const RECORD_BYTES = 350;
const RECEIPT_BYTES = 100;

const NO_REPLICAS: readonly string[] = [];

/** A node's copy of a key. The other fields mean something only at the key's primary. */
export class KeyRecord {
  /** The other members that may have a copy, of any age. */
  replicas = NO_REPLICAS;
  /** One that is known to have this very copy. */
  currentReplica: string | undefined = undefined;

  constructor(public copy: Item) {}

  addReplica(id: string): void {
    if (!this.replicas.includes(id)) this.replicas = [...this.replicas, id];
  }
}

export class Segment {
  readonly records = new Map<Key, KeyRecord>();
  /** The highest stamp seen here. At the primary it is the version counter. */
  highestRevision = 0;
  /** The highest stamp of a copy that was removed here. */
  highestRemovedRevision = 0;
  /** Slots with a value. */
  liveKeys = 0;
}

/** An L1's copies of scattered keys, as primary and as backup. Nothing is ever evicted. */
export class SegmentStore {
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

  get(segment: number, key: Key): KeyRecord | undefined {
    return this.segments.get(segment)?.records.get(key);
  }

  /** Keeps the item unless there is a newer one. Gives the key's slot. */
  put(copy: Item): KeyRecord {
    const segment = this.segment(copy.segment);
    segment.highestRevision = Math.max(segment.highestRevision, copy.stamp);
    let record = segment.records.get(copy.key);
    if (record && record.copy.stamp >= copy.stamp) return record;
    if (record) {
      this.replace(record, copy);
      record.currentReplica = undefined;
    } else {
      record = new KeyRecord(copy);
      segment.records.set(copy.key, record);
      this.account(copy, 1);
    }
    return record;
  }

  replace(record: KeyRecord, copy: Item): void {
    this.account(record.copy, -1);
    record.copy = copy;
    this.account(copy, 1);
  }

  remove({ copy }: KeyRecord): void {
    const segment = this.segment(copy.segment);
    segment.records.delete(copy.key);
    segment.highestRemovedRevision = Math.max(segment.highestRemovedRevision, copy.stamp);
    this.account(copy, -1);
  }

  clear(): void {
    this.segments.clear();
    this.bytesByCache.clear();
    this.bytes = 0;
  }

  /** Refuses a value that would grow a full node. A delete always fits, and so does a copy that a transfer brings. */
  checkRoom(node: string, segment: number, key: Key, { kind, data }: Value): Failure | undefined {
    const existing = this.get(segment, key)?.copy.entry;
    const growth = existing ? data.length - existing.data.length : key.length + data.length + RECORD_BYTES;
    if (kind === 'missing' || growth <= 0) return undefined;
    const cache = cacheOf(key);
    const cacheLimit = this.options.caches.get(cache)?.maxBytes ?? Infinity;
    if (this.bytes + growth <= this.options.maxBytes && (this.bytesByCache.get(cache) ?? 0) + growth <= cacheLimit)
      return undefined;
    return failure(
      'OVERLOADED',
      `${node} has no room left for the scattered cache "${cache}": raise maxBytes, or delete keys, whose room is free a minute later`,
    );
  }

  private account({ segment, key, entry, receipts }: Item, sign: 1 | -1): void {
    const bytes = sign * (key.length + entry.data.length + RECORD_BYTES + receipts.length * RECEIPT_BYTES);
    const cache = cacheOf(key);
    this.bytes += bytes;
    this.bytesByCache.set(cache, (this.bytesByCache.get(cache) ?? 0) + bytes);
    if (entry.kind !== 'missing') this.segment(segment).liveKeys += sign;
  }
}
