/** What the database node asks of its stores. As with `Host`, no `done` runs before its call has returned. */
import type { Check, Entry, Key, Tags, Value } from './entry.ts';
import type { ErrorCode, Failure } from './errors.ts';

/** The record of one write's outcome, which answers its retries (R11). */
export interface Receipt {
  readonly client: string;
  readonly seq: number;
  /** The store may delete this client's receipts below this sequence number. */
  readonly lowWatermark: number;
  /** The write's version. A refused write takes one too, to date the receipt. */
  readonly version: number;
  /** A 53-bit checksum of each key written, which keeps an earlier write from landing on top of this one (G5). */
  readonly keyChecksums: readonly number[];
  /** Present if the write was refused. */
  readonly refusal?: { readonly code: ErrorCode; readonly message: string } | undefined;
}

/** How the database treats one cache. */
export interface CacheRules {
  /** Caches with the same store can commit together. */
  readonly store: string;
  /** Whether what is written outlives a restart, with its receipt. */
  readonly durable: boolean;
  /** Whether a key that was removed may be loaded again, from a source behind the store. */
  readonly readThrough: boolean;
  /** The life of an entry that is given none. */
  readonly ttlMs?: number | undefined;
  /** For a source that changes unseen: no copy lives longer, not even that of a missing key. */
  readonly maxTtlMs?: number | undefined;
  /** The one spelling of a key's name, where several mean the same entry, or why the cache can have no such key. */
  readonly canonicalKey?: ((name: string) => string | Failure) | undefined;
}

export const EMBEDDED: CacheRules = { store: 'embedded', durable: true, readThrough: false };

/** A mutation with its version and its expiry. The `missing` kind deletes. */
export interface Change extends Entry {
  readonly key: Key;
  readonly ifVersion?: number | undefined;
  readonly tags?: Tags | undefined;
}

/** All or nothing. Any part may be empty. */
export interface Commit {
  /** Names the store. The keys may be in any of its caches. */
  readonly cache: string;
  /** Cluster time. For `ifVersion`, an entry that has expired by then is missing. */
  readonly now: number;
  readonly changes: readonly Change[];
  /** Entries to forget. A source behind the store is not told. */
  readonly removals: readonly Key[];
  /** The changes are a loader's result, and are not written through to a source either. */
  readonly fill: boolean;
  readonly receipt: Receipt | undefined;
  /**
   * What a transaction read or expected in this store. The database has found each to hold, and has kept its own writes
   * away since. A store that other programs write must test them again, as it would an `ifVersion`.
   */
  readonly checks?: readonly Check[] | undefined;
  /** Earlier writes to its one key, which it replaces at once. Only a durable store that reads through to nothing gets any (R23). */
  readonly superseded?: readonly Commit[] | undefined;
}

/** What a store must keep along with a commit's changes. */
export function receiptsOf({ receipt, superseded }: Commit): Receipt[] {
  const own = receipt ? [receipt] : [];
  return superseded ? superseded.flatMap(receiptsOf).concat(own) : own;
}

/** The values that a store made of some changes, where they differ from those given: a row with its defaults, say. */
export type Rewritten = ReadonlyMap<Key, Value>;

export interface StoreLoadContext {
  /** Cluster time. */
  readonly now: number;
  /** A read-through store must ask its source. */
  readonly critical: boolean;
  /**
   * Dates a value that the store has just learned from its source, and invalidates the key's holders.
   * Gives `undefined` if no version is to be had, and then the load fails.
   */
  assignVersion(): Pick<Entry, 'version' | 'expiresAt'> | undefined;
}

export interface TaggedKey {
  readonly key: Key;
  readonly version: number;
  readonly tags: Tags;
}

/** What the database node must remember across a restart, beside entries and receipts. */
export interface StoreMetadata {
  /** No version above this has been given out (R1). */
  readonly versionCeiling: number;
  /** The longest lease that may still be running (R10). */
  readonly leaseMs: number;
  /** Receipts at this version or below have expired, and the store may delete them (R11). */
  readonly horizon: number;
  /** The view and what goes with it, as text that the store need not understand (R20). */
  readonly membership?: string | undefined;
}

export const EMPTY_METADATA: StoreMetadata = { versionCeiling: 0, leaseMs: 0, horizon: 0 };

/** What a store held when it was opened. */
export interface Recovered {
  readonly metadata: StoreMetadata;
  readonly receipts: Iterable<Receipt>;
  readonly tagged: Iterable<TaggedKey>;
}

/**
 * The version is 0 if the store kept no entry, but what it last said of the key may no longer be true. `written` means
 * that a write which was given up for unknown may have reached the key's source just now.
 */
export type DropListener = (key: Key, version: number, written?: boolean) => void;

export interface FeedListener {
  /** Another program has written behind this cache, so its groups are written too. Copies go by `DropListener`. */
  onWrite(cache: string, key?: Key): void;
  /** Writes may have gone unreported. The store itself trusts nothing that it learned before, nor until it follows again. */
  onGap(): void;
}

/** The news of what other programs write to a store (R18). */
export interface Feed {
  /** For the log. It holds no secret. */
  readonly name: string;
  readonly caches: readonly string[];
  /** Succeeds once every write that had committed before the call has been reported. One is in flight at a time, and it ends. */
  catchUp(done: (error: Failure | undefined) => void): void;
  /** Sets the one listener, which may be told at any moment. */
  listen(listener: FeedListener): void;
}

/** What keeps a standby out (R19). */
export interface StoreLock {
  /** Succeeds if, at some moment since the call, no other database had taken over. One is in flight at a time, and it ends. */
  confirm(done: (error: Failure | undefined) => void): void;
}

export interface Storage {
  readonly feeds?: readonly Feed[] | undefined;
  /** Present if another database node may take over while this one lives. */
  readonly lock?: StoreLock | undefined;
  /** Gives `undefined` for a missing key, and may give an expired entry unless it reads through. No commit of the key is in flight meanwhile. */
  load(key: Key, context: StoreLoadContext, done: (error: Failure | undefined, entry?: Entry) => void): void;
  /**
   * Succeeds only once the commit is flushed. Fails with `CONFLICT` if an `ifVersion` does not hold, with
   * `STORE_FAILED` if nothing was applied, and with `OUTCOME_UNKNOWN` if it may have been. Any other code
   * means that nothing was applied. What lands after `done` is reported to `onDrop`. Commits in flight together share no key.
   */
  commit(commit: Commit, done: (error: Failure | undefined, rewritten?: Rewritten) => void): void;
  /** Succeeds only once the ledger is flushed. One save is in flight at a time. */
  saveMetadata(metadata: StoreMetadata, done: (error: Failure | undefined) => void): void;
  /** Every key that the store keeps of a cache. */
  keys(cache: string, done: (error: Failure | undefined, keys?: readonly Key[]) => void): void;
  /** A chance, about once a second, to free what has expired by this cluster time. */
  expire(now: number): void;
  /**
   * Sets the one listener for entries that go other than by a commit, such as by eviction. It is told before any load
   * answers without the entry, and may be told at any moment. During a load or a commit of the key, that also means
   * that the result must not be cached.
   */
  onDrop(listener: DropListener): void;
}
