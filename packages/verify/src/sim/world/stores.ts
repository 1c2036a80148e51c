/** The durable, memory and read-through stores, as plain tables. `Disk` adds their delays, failures and crashes. */
import {
  type Change,
  type Commit,
  type Entry,
  type Failure,
  failure,
  type Key,
  type StoreLoadContext,
  type Tags,
  type Value,
} from '@tiercache/core';

/**
 * Why a key changed in a store. Only the first three come from a commit. `stamp` means that a read-through store gave a
 * version to a value from its source, and `source` that it found the source changed.
 */
export type ChangeCause = 'write' | 'fill' | 'removal' | 'stamp' | 'expiry' | 'eviction' | 'source' | 'crash';

export interface StoreEvent {
  readonly key: Key;
  readonly cause: ChangeCause;
  /** Absent for a missing key. */
  readonly before: Entry | undefined;
  readonly after: Entry | undefined;
}

/** The entries of all stores. No key is in two stores, so they share one table. */
export class StoreContents {
  readonly entries = new Map<Key, Entry>();
  readonly tags = new Map<Key, Tags>();
  readonly watchers: ((event: StoreEvent) => void)[] = [];
  /** The running database's listener. */
  onDrop: (key: Key, version: number) => void = () => {};

  /** The entry, unless it has expired. */
  live(key: Key, now: number): Entry | undefined {
    const entry = this.entries.get(key);
    return entry && now < (entry.expiresAt ?? Infinity) ? entry : undefined;
  }

  put(key: Key, after: Entry | undefined, cause: ChangeCause, tags?: Tags): void {
    const before = this.entries.get(key);
    if (after) this.entries.set(key, after);
    else this.entries.delete(key);
    if (after && tags) this.tags.set(key, tags);
    else this.tags.delete(key);
    for (const watcher of this.watchers) watcher({ key, cause, before, after });
  }

  /** Removes an entry other than by a commit. */
  drop(key: Key, cause: ChangeCause): void {
    const entry = this.entries.get(key);
    if (!entry) return;
    this.put(key, undefined, cause);
    this.onDrop(key, entry.version);
  }
}

/** A store that holds the only copy of its entries: the durable store, or the memory store. */
export class SimStore {
  constructor(protected readonly contents: StoreContents) {}

  /** Reads the key now. The function that it returns runs in the database node, when the answer arrives. */
  load(key: Key, _context: StoreLoadContext): () => Entry | Failure | undefined {
    const entry = this.contents.entries.get(key);
    return () => entry;
  }

  commit({ changes, removals, fill, now }: Commit): Failure | undefined {
    const stale = changes.find(({ key, ifVersion }) => ifVersion !== undefined && !this.isAt(key, ifVersion, now));
    if (stale) return failure('CONFLICT', `${stale.key} is not at version ${stale.ifVersion}`);
    for (const key of removals) this.contents.put(key, undefined, 'removal');
    for (const change of changes) this.apply(change, fill);
    return undefined;
  }

  protected isAt(key: Key, version: number, now: number): boolean {
    return (this.contents.live(key, now)?.version ?? 0) === version;
  }

  protected apply({ key, kind, data, version, expiresAt, tags }: Change, fill: boolean): void {
    const entry = { version, kind, data, ...(expiresAt !== undefined && { expiresAt }) };
    this.contents.put(key, kind === 'missing' ? undefined : entry, fill ? 'fill' : 'write', tags);
  }
}

/**
 * A store in front of a source that has values but no versions. An entry that it has dropped comes back with a new
 * version.
 */
export class ReadThroughStore extends SimStore {
  constructor(
    contents: StoreContents,
    private readonly source: Map<Key, Value>,
  ) {
    super(contents);
  }

  override load(key: Key, context: StoreLoadContext): () => Entry | Failure | undefined {
    const value = this.source.get(key);
    return () => {
      const known = this.contents.live(key, context.now);
      if (known && (!context.critical || known.data === value?.data)) return known;
      this.contents.drop(key, known ? 'source' : 'expiry');
      if (!value) return undefined;
      const stamp = context.assignVersion();
      if (!stamp) return failure('STORE_FAILED', 'the database has no version to give');
      const { version, expiresAt } = stamp;
      const entry = { version, ...value, ...(expiresAt !== undefined && { expiresAt }) };
      this.contents.put(key, entry, 'stamp');
      return entry;
    };
  }

  /** A value that only the source has is not missing, but it has no version that a caller could name either. */
  protected override isAt(key: Key, version: number, now: number): boolean {
    return super.isAt(key, version, now) && (version !== 0 || !this.source.has(key));
  }

  protected override apply(change: Change, fill: boolean): void {
    const { key, kind, data } = change;
    if (!fill && kind === 'missing') this.source.delete(key);
    else if (!fill) this.source.set(key, { kind, data });
    super.apply(change, fill);
  }
}
