/** The database node's entries in memory: those of memory caches, and what module, table and query caches remember. */
import {
  assert,
  COPY_OVERHEAD_BYTES,
  cacheOf,
  DEFAULT_POLICY,
  type Entry,
  type Key,
  type Policy,
  type PolicyFactory,
  quote,
  Slot,
  type Tags,
  TiercacheError,
} from '@tiercache/core';
import { type DropListener, ENTRIES_PER_TURN, type StoredEntry } from '../store.ts';
import { ExpiryHeap } from './expiry-heap.ts';

export interface Limits {
  readonly maxBytes?: number | undefined;
  readonly eviction?: PolicyFactory | undefined;
}

/** A `Map` that is added to and deleted from fails at a little more than this. */
const MAX_ITEMS = 8_000_000;

interface Amount {
  bytes: number;
  count: number;
}

/** A limit, and the caches that share it. */
interface Pool extends Amount {
  readonly maxBytes: number;
  readonly shelves: Shelf[];
}

/** One cache's items. */
interface Shelf {
  readonly cache: string;
  readonly items: Map<Key, Item>;
  readonly policy: Policy;
  readonly pool: Pool;
  bytes: number;
}

class Item extends Slot {
  place = -1;

  constructor(
    key: Key,
    public entry: Entry,
    public tags: Tags | undefined,
    readonly shelf: Shelf,
  ) {
    super(key);
  }

  get expiresAt(): number {
    return this.entry.expiresAt ?? Infinity;
  }
}

export class MemoryTable {
  private readonly shelves = new Map<string, Shelf>();
  private readonly expiries = new ExpiryHeap<Item>();

  constructor(
    caches: Iterable<readonly [string, Limits]>,
    sharedBytes: number,
    private readonly onDrop: DropListener,
  ) {
    const poolOf = (maxBytes: number): Pool => ({ maxBytes, shelves: [], bytes: 0, count: 0 });
    const shared = poolOf(sharedBytes);
    for (const [cache, { maxBytes, eviction = DEFAULT_POLICY }] of caches) {
      const pool = maxBytes === undefined ? shared : poolOf(maxBytes);
      const shelf = { cache, items: new Map(), policy: eviction(), pool, bytes: 0 };
      pool.shelves.push(shelf);
      this.shelves.set(cache, shelf);
    }
  }

  peek(key: Key): Entry | undefined {
    return this.find(key)?.entry;
  }

  use(key: Key): Entry | undefined {
    const item = this.find(key);
    item?.shelf.policy.touch(item);
    return item?.entry;
  }

  keys(cache: string): Key[] {
    return [...this.shelfOf(cache).items.keys()];
  }

  /** The cache as it is at this call. It copies only references, and into flat arrays, since heartbeats wait for it. */
  snapshot(cache: string): Iterable<StoredEntry> {
    const items = [...this.shelfOf(cache).items.values()];
    const entries = items.map(({ entry }) => entry);
    const tags = items.map((item) => item.tags);
    return {
      *[Symbol.iterator]() {
        for (const [i, { key }] of items.entries()) {
          const entry = entries[i];
          if (entry) yield { key, entry, tags: tags[i] };
        }
      },
    };
  }

  /** The error for entries that would not fit together even in an empty table. */
  checkFit(entries: readonly StoredEntry[]): TiercacheError | undefined {
    for (const [{ maxBytes, shelves }, { bytes }] of this.needsOf(entries)) {
      if (bytes <= maxBytes) continue;
      // The writer's token may be closed to the other caches of the pool.
      const written = shelves.filter(({ cache }) => entries.some(({ key }) => cacheOf(key) === cache));
      const caches = written.map(({ cache }) => quote(cache)).join(', ');
      return new TiercacheError(
        'TOO_LARGE',
        `the write needs ${bytes} bytes of the database node's memory, and maxBytes allows ${maxBytes} for ${caches}`,
      );
    }
    return undefined;
  }

  /** Removes keys and keeps entries, which have passed `checkFit`. Only other entries are evicted for them. */
  apply(entries: readonly StoredEntry[], removals: readonly Key[] = []): void {
    for (const key of removals) this.remove(key);
    const added = entries.filter((stored) => !this.replace(stored));
    const evicted: Item[] = [];
    if (added.length > 0) {
      // A policy cannot be told to spare a slot, so all the write's entries stay outside while it chooses.
      const isTight = [...this.needsOf(added)].some(([pool, need]) => !fits(pool, need));
      const entering = isTight ? entries : added;
      for (const { key } of entering) this.remove(key);
      for (const [pool, need] of this.needsOf(entering)) while (!fits(pool, need)) evicted.push(this.evictFrom(pool));
      for (const stored of entering) this.add(stored);
    }
    this.report(evicted);
  }

  /** Forgets a key, and says so even if it had no entry: a holder may have a copy that says it is missing. */
  drop(key: Key, written?: boolean): void {
    this.onDrop(key, this.remove(key)?.entry.version ?? 0, written);
  }

  /** Frees some expired entries, and tells whether more may be due. */
  expire(now: number): boolean {
    const expired: Item[] = [];
    for (let item = this.expiries.first; item && item.expiresAt <= now; item = this.expiries.first) {
      this.remove(item.key);
      if (expired.push(item) === ENTRIES_PER_TURN) break;
    }
    this.report(expired);
    return expired.length === ENTRIES_PER_TURN;
  }

  /** Always the last step, because the listener may call back. */
  private report(dropped: readonly Item[]): void {
    for (const { key, entry } of dropped) this.onDrop(key, entry.version);
  }

  /** Overwrites an entry where it stands in its policy's order, if that needs no eviction. */
  private replace({ key, entry, tags }: StoredEntry): boolean {
    const item = this.find(key);
    if (!item || !fits(item.shelf.pool, { bytes: entry.data.length - item.entry.data.length, count: 0 })) return false;
    this.unlist(item);
    item.entry = entry;
    item.tags = tags;
    this.list(item);
    item.shelf.policy.touch(item);
    return true;
  }

  private add({ key, entry, tags }: StoredEntry): void {
    const item = new Item(key, entry, tags, this.shelfOf(cacheOf(key)));
    item.shelf.items.set(key, item);
    item.shelf.policy.add(item);
    this.list(item);
  }

  private remove(key: Key): Item | undefined {
    const item = this.find(key);
    if (!item) return undefined;
    item.shelf.policy.remove(item);
    item.shelf.items.delete(key);
    this.unlist(item);
    return item;
  }

  /** Of the caches that share a limit, the largest pays. */
  private evictFrom({ shelves }: Pool): Item {
    const largest = shelves.reduce((most, shelf) => (shelf.bytes > most.bytes ? shelf : most));
    const victim = largest.policy.evict();
    assert(victim instanceof Item, 'a store over its limit has an entry to evict');
    largest.items.delete(victim.key);
    this.unlist(victim);
    return victim;
  }

  private list(item: Item): void {
    charge(item, 1);
    if (item.entry.expiresAt !== undefined) this.expiries.add(item);
  }

  private unlist(item: Item): void {
    charge(item, -1);
    this.expiries.remove(item);
  }

  private needsOf(entries: readonly StoredEntry[]): Map<Pool, Amount> {
    const needs = new Map<Pool, Amount>();
    for (const stored of entries) {
      const { pool } = this.shelfOf(cacheOf(stored.key));
      const { bytes = 0, count = 0 } = needs.get(pool) ?? {};
      needs.set(pool, { bytes: bytes + sizeOf(stored), count: count + 1 });
    }
    return needs;
  }

  private find(key: Key): Item | undefined {
    return this.shelfOf(cacheOf(key)).items.get(key);
  }

  private shelfOf(cache: string): Shelf {
    const shelf = this.shelves.get(cache);
    assert(shelf, 'a store is asked only about its own caches');
    return shelf;
  }
}

function fits(pool: Pool, { bytes, count }: Amount): boolean {
  return pool.bytes + bytes <= pool.maxBytes && pool.count + count <= MAX_ITEMS;
}

function charge(item: Item, count: 1 | -1): void {
  const { shelf } = item;
  const bytes = count * sizeOf(item);
  shelf.bytes += bytes;
  shelf.pool.bytes += bytes;
  shelf.pool.count += count;
}

function sizeOf({ key, entry }: StoredEntry): number {
  return key.length + entry.data.length + COPY_OVERHEAD_BYTES;
}
