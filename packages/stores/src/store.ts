import {
  type Change,
  type Commit,
  conflictOf,
  type Entry,
  errorOf,
  type Key,
  type Rewritten,
  type StoreLoadContext,
  type Tags,
} from '@tiercache/core';

export interface StoredEntry {
  readonly key: Key;
  readonly entry: Entry;
  /** A snapshot gives them; other listings need not. */
  readonly tags?: Tags | undefined;
}

/** Some caches as they were at one moment, expired entries included. It must be closed. */
export interface Snapshot {
  entries(cache: string): AsyncIterable<StoredEntry>;
  close(): Promise<void>;
}

export interface PreparedSnapshot extends Snapshot {
  /** Fixes the moment, before any entry is read. It has every commit that had finished by the call, and none in part. */
  take(): Promise<void>;
}

export type { DropListener } from '@tiercache/core';

/**
 * Where the entries of one or more caches live. Every method rejects with a `TiercacheError`. An expired entry may be
 * given until `expire` has freed it. The caller sees to it that a key has one load or commit in flight at a time, and
 * that a key's versions rise.
 */
export interface CacheStore {
  /** `undefined` for a missing key. A durable store gives nothing that a crash could still take back. */
  load(key: Key, context: StoreLoadContext): Promise<Entry | undefined>;
  /**
   * Applies the changes and removals, and resolves once they are as durable as the store makes them. Rejects with
   * `CONFLICT` if an `ifVersion` does not hold, and with `OUTCOME_UNKNOWN` if any part may have been applied.
   */
  commit(commit: Commit): Promise<Rewritten | undefined> | Promise<void>;
  /** What the store has of a key. Calls no module, and does not count as a use. */
  peek(key: Key): Promise<Entry | undefined>;
  /** Not a snapshot: a key that is written meanwhile comes at most once, at either version. */
  entries(cache: string): AsyncIterable<StoredEntry>;
  keys(cache: string): Promise<Key[]>;
  /** Does what is slow, such as connecting, so that `take` is quick. Not for caches that have a source behind them. */
  prepareSnapshot(caches: readonly string[]): Promise<PreparedSnapshot>;
  /** Frees a bounded number of expired entries, and tells whether more may be due. */
  expire(now: number): Promise<boolean>;
  /** Waits for the commits in flight. */
  close(): Promise<void>;
}

/** How many entries are listed or freed in one turn of the event loop, which heartbeats share. */
export const ENTRIES_PER_TURN = 1000;

export function unlessExpired<T extends Pick<Entry, 'expiresAt'>>(entry: T | undefined, now: number): T | undefined {
  return entry?.expiresAt !== undefined && entry.expiresAt <= now ? undefined : entry;
}

/** Throws `CONFLICT` unless the change's condition holds for a key at version `actual`, which is 0 if it is missing. */
export function checkCondition({ key, ifVersion }: Change, actual: number): void {
  if (ifVersion !== undefined && ifVersion !== actual) throw errorOf(conflictOf(key, ifVersion, actual));
}
