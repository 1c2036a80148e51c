import type { Counters } from '../counters.ts';
import { cacheOf, type Entry, type Key } from '../entry.ts';
import { assert } from '../errors.ts';
import { DEFAULT_POLICY } from '../eviction/policies.ts';
import { type Policy, type PolicyFactory, Slot } from '../eviction/policy.ts';
import type { CopyState, CopyStatus } from '../status.ts';
import { type NamedCopy, NameIndex } from './name-index.ts';
import { Timetable } from './timetable.ts';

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
  /** Whether `useNamed` is to find the copies. */
  readonly named?: boolean;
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
class Standing {
  constructor(
    readonly shelf: Shelf,
    public state: CopyState,
  ) {}
}

/** One cache's share of a node. */
class Shelf extends Budget {
  live = new Standing(this, 'live');
  frozen = new Standing(this, 'frozen');
  readonly suspect = new Standing(this, 'suspect');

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
class Copy extends Slot {
  /** Orders revalidation. */
  hits = 0;
  /** In cluster time. Only a copy in a cache with `idle` has this field. */
  declare idleAt?: number;
  dueIn: Set<Copy> | undefined = undefined;

  constructor(
    key: Key,
    public entry: Entry,
    public standing: Standing,
  ) {
    super(key);
  }

  get shelf(): Shelf {
    return this.standing.shelf;
  }

  get suspect(): boolean {
    return this.standing.state === 'suspect';
  }

  get dueAt(): number {
    return Math.min(this.entry.expiresAt ?? Infinity, this.idleAt ?? Infinity);
  }
}

class LeafCopy extends Copy implements NamedCopy {
  ascii: boolean | undefined = undefined;
}

/** A node's copies, within its byte limit. Whether the lease lets them be served is the caller's to check. */
export class Copies {
  private readonly table = new Map<Key, Copy>();
  private readonly shelves = new Map<string, Shelf>();
  private readonly total: Budget;
  private readonly names: NameIndex<LeafCopy> | undefined;
  private readonly timetable = new Timetable<Copy>();

  constructor(
    private readonly capacity: Capacity,
    private readonly caches: ReadonlyMap<string, Partial<Capacity>> | undefined,
    private readonly counters: Counters,
    /** A copy that the parent lists was evicted, has expired, or could not be kept. */
    private readonly onLetGo: (key: Key, entry: Entry) => void,
    private readonly rules: CopyRules = NO_RULES,
  ) {
    this.total = new Budget(capacity.maxBytes, Math.min(MAX_COPIES, capacity.maxEntries ?? Infinity));
    this.names = rules.named ? new NameIndex() : undefined;
  }

  get size(): number {
    return this.table.size;
  }

  get bytes(): number {
    return this.total.bytes;
  }

  /** The entry of a live copy, which counts as used. */
  use(key: Key, minVersion: number): Entry | undefined {
    const copy = this.table.get(key);
    return copy === undefined || copy.entry.version < minVersion ? undefined : this.serve(copy);
  }

  /** As `use`, with no least version. */
  useNamed(cache: string, name: string): NamedCopy | undefined {
    const named = this.names?.get(cache, name);
    return named && this.serve(named) && named;
  }

  private serve(copy: Copy): Entry | undefined {
    if (copy.standing.state !== 'live') return undefined;
    // Only a copy that can fall due is in the timetable, so no other pays for reading the time.
    if (copy.dueIn !== undefined) {
      const time = this.rules.time();
      if (copy.dueAt <= time) return undefined;
      if (copy.shelf.idleMs !== undefined) copy.idleAt = time + copy.shelf.idleMs;
    }
    if (copy.hits < 2 ** 30) copy.hits++;
    copy.shelf.policy.touch(copy);
    return copy.entry;
  }

  /** Whether there is a copy that the parent keeps current. */
  holds(key: Key): boolean {
    return this.table.get(key)?.suspect === false;
  }

  suspect(key: Key): Entry | undefined {
    const copy = this.table.size === 0 ? undefined : this.table.get(key);
    return copy?.suspect ? copy.entry : undefined;
  }

  /** Keeps an entry for which the parent lists this node as a holder. */
  install(key: Key, entry: Entry): void {
    const copy = this.table.get(key);
    const shelf = copy?.shelf ?? this.shelfOf(key);
    const bytes = sizeOf(key, entry);
    if (!shelf.couldFit(bytes) || !this.total.couldFit(bytes) || !this.rules.admits(key)) {
      this.drop(key);
      this.onLetGo(key, entry);
    } else if (copy) {
      this.charge(shelf, 0, bytes - sizeOf(key, copy.entry));
      copy.entry = compact(entry);
      copy.standing = shelf.live;
      if (shelf.idleMs !== undefined && (copy.idleAt ?? 0) <= this.rules.time())
        copy.idleAt = this.rules.time() + shelf.idleMs;
      this.timetable.set(copy);
      if (copy instanceof LeafCopy) copy.ascii = undefined;
      this.makeRoom(shelf, 0, 0);
    } else {
      this.makeRoom(shelf, 1, bytes);
      const added = new (this.names ? LeafCopy : Copy)(key, compact(entry), shelf.live);
      if (shelf.idleMs !== undefined) added.idleAt = this.rules.time() + shelf.idleMs;
      this.table.set(key, added);
      this.timetable.set(added);
      if (added instanceof LeafCopy) this.names?.add(added);
      shelf.policy.add(added);
      this.charge(shelf, 1, bytes);
    }
  }

  setFrozen(key: Key, frozen: boolean): void {
    const copy = this.table.get(key);
    if (copy && !copy.suspect) copy.standing = frozen ? copy.shelf.frozen : copy.shelf.live;
  }

  drop(key: Key): void {
    const copy = this.table.get(key);
    if (!copy) return;
    copy.shelf.policy.remove(copy);
    this.unlist(copy);
  }

  /** Frees some of the copies that have expired or lain idle by this cluster time. */
  expire(time: number): void {
    this.timetable.takeDue(time, (copy) => {
      this.drop(copy.key);
      this.counters.expiries++;
      if (!copy.suspect) this.onLetGo(copy.key, copy.entry);
    });
  }

  /** The keys of the copies that the parent keeps current. */
  *heldKeys(): Iterable<Key> {
    for (const { key, suspect } of this.table.values()) if (!suspect) yield key;
  }

  makeSuspect(key: Key): void {
    const copy = this.table.get(key);
    if (copy) copy.standing = copy.shelf.suspect;
  }

  suspectAll(): void {
    for (const shelf of this.shelves.values()) {
      shelf.live.state = shelf.frozen.state = 'suspect';
      shelf.live = new Standing(shelf, 'live');
      shelf.frozen = new Standing(shelf, 'frozen');
    }
  }

  dropAll(): void {
    this.table.clear();
    this.shelves.clear();
    this.timetable.clear();
    this.names?.clear();
    this.total.count = this.total.bytes = 0;
  }

  /** The keys of the suspect copies, roughly from the least read to the most. */
  suspects(): Key[] {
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

  private statusOf({ key, entry, standing }: Copy): CopyStatus {
    return { key, entry, state: standing.state };
  }

  private shelfOf(key: Key): Shelf {
    const cache = cacheOf(key);
    let shelf = this.shelves.get(cache);
    if (!shelf) {
      const own = this.caches?.get(cache);
      const policy = (own?.eviction ?? this.capacity.eviction ?? DEFAULT_POLICY)();
      shelf = new Shelf(own?.maxBytes ?? Infinity, own?.maxEntries ?? Infinity, policy, this.rules.idleMs(cache));
      this.shelves.set(cache, shelf);
    }
    return shelf;
  }

  /** A cache at its own limit pays for itself. At the node's limit, the largest cache pays. */
  private makeRoom(shelf: Shelf, count: number, bytes: number): void {
    while (!shelf.fits(count, bytes)) this.evictFrom(shelf);
    while (!this.total.fits(count, bytes)) {
      let largest = shelf;
      for (const other of this.shelves.values()) if (other.bytes > largest.bytes) largest = other;
      this.evictFrom(largest);
    }
  }

  private evictFrom(shelf: Shelf): void {
    const victim = shelf.policy.evict();
    assert(victim instanceof Copy, 'a cache over its limit has a copy to evict');
    this.unlist(victim);
    this.counters.evictions++;
    if (!victim.suspect) this.onLetGo(victim.key, victim.entry);
  }

  private unlist(copy: Copy): void {
    this.table.delete(copy.key);
    this.timetable.delete(copy);
    if (copy instanceof LeafCopy) this.names?.delete(copy);
    this.charge(copy.shelf, -1, -sizeOf(copy.key, copy.entry));
  }

  private charge(shelf: Shelf, count: number, bytes: number): void {
    shelf.count += count;
    shelf.bytes += bytes;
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
