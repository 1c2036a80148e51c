import type { Counters } from '../counters.ts';
import { cacheOf, type Entry, type Key, keyOf, nameOf } from '../entry.ts';
import { assert } from '../errors.ts';
import { DEFAULT_POLICY } from '../eviction/policies.ts';
import { type Policy, type PolicyFactory, Slot } from '../eviction/policy.ts';
import type { CopyState, CopyStatus } from '../status.ts';
import { ExpiryQueue } from './expiry-queue.ts';
import { NameIndex } from './name-index.ts';

export interface Capacity {
  readonly maxBytes: number;
  readonly maxEntries?: number | undefined;
  readonly eviction?: PolicyFactory | undefined;
}

/** What the cluster, rather than the node's size, decides about its copies. */
export interface CopyRules {
  admits(key: Key): boolean;
  idleMs(cache: string): number | undefined;
  /** Cluster time. */
  time(): number;
  /** Whether to keep a second index, which makes `findByName` fast. */
  readonly indexByName?: boolean;
}

/** A copy as a reader gets it. */
export interface ServedCopy {
  readonly entry: Entry;
  /** In a near cache: whether the entry's bytes are all ASCII. The reader fills this in, and a new entry clears it. */
  ascii?: boolean | undefined;
}

const NO_RULES: CopyRules = { admits: () => true, idleMs: () => undefined, time: () => 0 };

/** What a copy costs beyond its key and value. */
export const COPY_OVERHEAD_BYTES = 250;

/** A `Map` that is added to and deleted from fails at a little more than this. */
const MAX_COPIES = 8_000_000;

/** A count and size, and their limits. */
class Budget {
  count = 0;
  bytes = 0;

  constructor(
    readonly maxBytes: number,
    readonly maxCount: number,
  ) {}

  couldFit(bytes: number): boolean {
    return this.maxCount >= 1 && bytes <= this.maxBytes;
  }

  fits(count: number, bytes: number): boolean {
    return this.count + count <= this.maxCount && this.bytes + bytes <= this.maxBytes;
  }
}

/** What a shelf's copies in one state share. So a reset need not visit them. */
class SharedCopyState {
  constructor(
    readonly partition: CachePartition,
    public state: CopyState,
  ) {}
}

/** One cache's share of a node. */
class CachePartition extends Budget {
  live = new SharedCopyState(this, 'live');
  frozen = new SharedCopyState(this, 'frozen');
  readonly suspect = new SharedCopyState(this, 'suspect');

  constructor(
    maxBytes: number,
    maxCount: number,
    readonly policy: Policy,
    readonly idleMs: number | undefined,
  ) {
    super(maxBytes, maxCount);
  }
}

/** There are millions, so each field costs megabytes. */
export class Copy extends Slot {
  /** Orders revalidation. */
  hits = 0;
  /** In cluster time. Only a copy in a cache with `idle` has this field. */
  declare idleAt?: number;
  expiryBucket: Set<Copy> | undefined = undefined;

  constructor(
    key: Key,
    public entry: Entry,
    public sharedState: SharedCopyState,
  ) {
    super(key);
  }

  get partition(): CachePartition {
    return this.sharedState.partition;
  }

  get suspect(): boolean {
    return this.sharedState.state === 'suspect';
  }

  get dueAt(): number {
    return Math.min(this.entry.expiresAt ?? Infinity, this.idleAt ?? Infinity);
  }
}

class NearCacheCopy extends Copy implements ServedCopy {
  ascii: boolean | undefined = undefined;
}

/** A node's copies, within its byte limit. Whether the lease lets them be served is the caller's to check. */
export class Copies {
  private readonly table = new Map<Key, Copy>();
  private readonly partitions = new Map<string, CachePartition>();
  private readonly total: Budget;
  private readonly names: NameIndex<NearCacheCopy> | undefined;
  private readonly expiryQueue = new ExpiryQueue<Copy>();

  constructor(
    private readonly capacity: Capacity,
    private readonly caches: ReadonlyMap<string, Partial<Capacity>> | undefined,
    private readonly counters: Counters,
    /** A copy that the parent lists was evicted, has expired, or could not be kept. */
    private readonly onDropped: (key: Key, entry: Entry) => void,
    private readonly rules: CopyRules = NO_RULES,
  ) {
    this.total = new Budget(capacity.maxBytes, Math.min(MAX_COPIES, capacity.maxEntries ?? Infinity));
    this.names = rules.indexByName ? new NameIndex() : undefined;
  }

  get size(): number {
    return this.table.size;
  }

  get bytes(): number {
    return this.total.bytes;
  }

  find(key: Key): Copy | undefined {
    return this.table.get(key);
  }

  findByName(cache: string, name: string): Copy | undefined {
    return this.names ? this.names.get(cache, name) : this.table.get(keyOf(cache, name));
  }

  /** Returns the copy if it is live, unexpired and new enough, and records the use for the eviction policy. */
  use(copy: Copy | undefined, minVersion: number): ServedCopy | undefined {
    if (copy === undefined || copy.sharedState.state !== 'live' || copy.entry.version < minVersion) return undefined;
    // Only a copy that can expire is in the expiry queue, so other copies do not pay for reading the clock.
    if (copy.expiryBucket !== undefined) {
      const time = this.rules.time();
      if (copy.dueAt <= time) return undefined;
      if (copy.partition.idleMs !== undefined) copy.idleAt = time + copy.partition.idleMs;
    }
    if (copy.hits < 2 ** 30) copy.hits++;
    copy.partition.policy.touch(copy);
    return copy;
  }

  /** Whether there is a copy that the parent keeps current. */
  holds(key: Key): boolean {
    return this.table.get(key)?.suspect === false;
  }

  suspectEntry(key: Key): Entry | undefined {
    const copy = this.table.size === 0 ? undefined : this.table.get(key);
    return copy?.suspect ? copy.entry : undefined;
  }

  /** Keeps an entry for which the parent lists this node as a holder. */
  install(key: Key, entry: Entry): void {
    const copy = this.table.get(key);
    const partition = copy?.partition ?? this.partitionOf(key);
    const bytes = sizeOf(key, entry);
    if (!partition.couldFit(bytes) || !this.total.couldFit(bytes) || !this.rules.admits(key)) {
      this.drop(key);
      this.onDropped(key, entry);
    } else if (copy) {
      this.charge(partition, 0, bytes - sizeOf(key, copy.entry));
      copy.entry = compact(entry);
      copy.sharedState = partition.live;
      if (partition.idleMs !== undefined && (copy.idleAt ?? 0) <= this.rules.time())
        copy.idleAt = this.rules.time() + partition.idleMs;
      this.expiryQueue.set(copy);
      if (copy instanceof NearCacheCopy) copy.ascii = undefined;
      this.makeRoom(partition, 0, 0);
    } else {
      this.makeRoom(partition, 1, bytes);
      const added = new (this.names ? NearCacheCopy : Copy)(key, compact(entry), partition.live);
      if (partition.idleMs !== undefined) added.idleAt = this.rules.time() + partition.idleMs;
      this.table.set(key, added);
      this.expiryQueue.set(added);
      if (added instanceof NearCacheCopy) this.names?.add(added);
      partition.policy.add(added);
      this.charge(partition, 1, bytes);
    }
  }

  setFrozen(key: Key, frozen: boolean): void {
    const copy = this.table.get(key);
    if (copy && !copy.suspect) copy.sharedState = frozen ? copy.partition.frozen : copy.partition.live;
  }

  drop(key: Key): void {
    const copy = this.table.get(key);
    if (!copy) return;
    copy.partition.policy.remove(copy);
    this.removeFromIndexes(copy);
  }

  /** Frees some of the copies that have expired or lain idle by this cluster time. */
  expire(time: number): void {
    this.expiryQueue.takeDue(time, (copy) => {
      this.drop(copy.key);
      this.counters.expiries++;
      if (!copy.suspect) this.onDropped(copy.key, copy.entry);
    });
  }

  /** The keys of the copies that the parent keeps current. */
  *heldKeys(): Iterable<Key> {
    for (const { key, suspect } of this.table.values()) if (!suspect) yield key;
  }

  markSuspect(key: Key): void {
    const copy = this.table.get(key);
    if (copy) copy.sharedState = copy.partition.suspect;
  }

  markAllSuspect(): void {
    for (const partition of this.partitions.values()) {
      partition.live.state = partition.frozen.state = 'suspect';
      partition.live = new SharedCopyState(partition, 'live');
      partition.frozen = new SharedCopyState(partition, 'frozen');
    }
  }

  dropAll(): void {
    this.table.clear();
    this.partitions.clear();
    this.expiryQueue.clear();
    this.names?.clear();
    this.total.count = this.total.bytes = 0;
  }

  /** The keys of the suspect copies, roughly from the least read to the most. */
  suspectKeys(): Key[] {
    const byMagnitude = Array.from({ length: 32 }, (): Key[] => []);
    for (const { key, suspect, hits } of this.table.values()) {
      if (suspect) byMagnitude[32 - Math.clz32(hits)]?.push(key);
    }
    return ([] as Key[]).concat(...byMagnitude);
  }

  status(key: Key): CopyStatus | undefined {
    const copy = this.table.get(key);
    return copy && this.statusOf(copy);
  }

  *statuses(): Iterable<CopyStatus> {
    for (const copy of this.table.values()) yield this.statusOf(copy);
  }

  checkInvariants(): void {
    let bytes = 0;
    for (const copy of this.table.values()) {
      bytes += sizeOf(copy.key, copy.entry);
      assert(this.findByName(cacheOf(copy.key), nameOf(copy.key)) === copy, 'both indexes lead to the same copy');
      assert(
        (copy.expiryBucket !== undefined) === copy.dueAt < Infinity,
        'a copy that can expire is in the expiry queue',
      );
    }
    assert(bytes === this.total.bytes && this.size === this.total.count, 'the memory in use is the sum of the copies');
    assert(this.total.fits(0, 0), "the copies fit in the node's limit");
  }

  private statusOf({ key, entry, sharedState }: Copy): CopyStatus {
    return { key, entry, state: sharedState.state };
  }

  private partitionOf(key: Key): CachePartition {
    const cache = cacheOf(key);
    let partition = this.partitions.get(cache);
    if (!partition) {
      const own = this.caches?.get(cache);
      const policy = (own?.eviction ?? this.capacity.eviction ?? DEFAULT_POLICY)();
      partition = new CachePartition(
        own?.maxBytes ?? Infinity,
        own?.maxEntries ?? Infinity,
        policy,
        this.rules.idleMs(cache),
      );
      this.partitions.set(cache, partition);
    }
    return partition;
  }

  /** A cache at its own limit pays for itself. At the node's limit, the largest cache pays. */
  private makeRoom(partition: CachePartition, count: number, bytes: number): void {
    while (!partition.fits(count, bytes)) this.evictFrom(partition);
    while (!this.total.fits(count, bytes)) {
      let largest = partition;
      for (const other of this.partitions.values()) if (other.bytes > largest.bytes) largest = other;
      this.evictFrom(largest);
    }
  }

  private evictFrom(partition: CachePartition): void {
    const victim = partition.policy.evict();
    assert(victim instanceof Copy, 'a cache over its limit has a copy to evict');
    this.removeFromIndexes(victim);
    this.counters.evictions++;
    if (!victim.suspect) this.onDropped(victim.key, victim.entry);
  }

  private removeFromIndexes(copy: Copy): void {
    this.table.delete(copy.key);
    this.expiryQueue.delete(copy);
    if (copy instanceof NearCacheCopy) this.names?.delete(copy);
    this.charge(copy.partition, -1, -sizeOf(copy.key, copy.entry));
  }

  private charge(partition: CachePartition, count: number, bytes: number): void {
    partition.count += count;
    partition.bytes += bytes;
    this.total.count += count;
    this.total.bytes += bytes;
  }
}

/** Without the field for an expiry that it does not have. */
function compact(entry: Entry): Entry {
  const { version, kind, data, expiresAt } = entry;
  return expiresAt === undefined ? { version, kind, data } : entry;
}

function sizeOf(key: Key, entry: Entry): number {
  return key.length + entry.data.length + COPY_OVERHEAD_BYTES;
}
