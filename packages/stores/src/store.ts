import {
  type Commit,
  type Entry,
  type Key,
  type Mutation,
  nameOf,
  quote,
  type Receipt,
  TiercacheError,
} from '@tiercache/core';

export interface StoredEntry {
  readonly key: Key;
  readonly entry: Entry;
}

/** Where the entries of one or more caches live. Every method rejects with a `TiercacheError`. */
export interface Store {
  /** In the keys' order, with `undefined` for a missing key. Gives nothing that a crash could still take back. */
  load(keys: readonly Key[]): Promise<(Entry | undefined)[]>;
  /**
   * Applies the mutations and keeps the receipt, all or nothing, and resolves once they are durable. Rejects with
   * `CONFLICT` if an `ifVersion` does not hold, `STORE_FAILED` if nothing was applied, and `OUTCOME_UNKNOWN` if it may
   * have been. The caller sees to it that commits in flight together share no key, and that no version comes twice.
   */
  commit(commit: Commit): Promise<void>;
  /** Not a snapshot: a key that is written meanwhile comes at most once, at either version. */
  entries(cache: string): AsyncIterable<StoredEntry>;
  /** Every receipt that is neither below its client's floor nor expired, and perhaps some that are. */
  receipts(): Promise<Receipt[]>;
  /** Lets go of the receipts at this version or below. */
  expireReceipts(horizon: number): Promise<void>;
}

/** Throws `CONFLICT` unless the mutation's condition holds for a key at version `actual`, which is 0 if it is missing. */
export function checkCondition({ key, ifVersion }: Mutation, actual: number): void {
  if (ifVersion === undefined || ifVersion === actual) return;
  const state = (version: number) => (version === 0 ? 'missing (version 0)' : `at version ${version}`);
  throw new TiercacheError(
    'CONFLICT',
    `key ${quote(nameOf(key))} was expected to be ${state(ifVersion)}, but is ${state(actual)}`,
  );
}
