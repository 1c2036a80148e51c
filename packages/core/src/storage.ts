/** What the database node asks of its stores. As with `Host`, no callback runs before its call has returned. */
import type { Entry, Key, Mutation } from './entry.ts';
import type { ErrorCode, Failure } from './errors.ts';

/** The record of one write's outcome, which answers its retries (R11). */
export interface Receipt {
  readonly client: string;
  readonly seq: number;
  /** The store may delete this client's receipts below this sequence number. */
  readonly floor: number;
  /** The write's version. A refused write takes one too, to date the receipt. */
  readonly version: number;
  /** A 53-bit checksum of each key written, which keeps an earlier write from landing on top of this one (G5). */
  readonly keyChecksums: readonly number[];
  /** Present if the write was refused. */
  readonly refusal?: { readonly code: ErrorCode; readonly message: string } | undefined;
}

/** All or nothing: the mutations, each at `receipt.version`, and the receipt. There may be no mutations. */
export interface Commit {
  readonly cache: string;
  readonly mutations: readonly Mutation[];
  readonly receipt: Receipt;
}

/** What the database node must remember across a restart, beside entries and receipts. */
export interface Ledger {
  /** No version above this has been given out (R1). */
  readonly versionCeiling: number;
  /** The longest lease that may still be running (R10). */
  readonly leaseMs: number;
  /** Receipts at this version or below have expired, and the store may delete them (R11). */
  readonly horizon: number;
}

export const EMPTY_LEDGER: Ledger = { versionCeiling: 0, leaseMs: 0, horizon: 0 };

/** What a store held when it was opened. */
export interface Recovered {
  readonly ledger: Ledger;
  readonly receipts: Iterable<Receipt>;
}

export interface Storage {
  /** Gives `undefined` for a missing key. No commit of the key is in flight meanwhile. */
  load(key: Key, done: (error: Failure | undefined, entry?: Entry) => void): void;
  /**
   * Succeeds only once the commit is flushed. Fails with `CONFLICT` if an `ifVersion` does not hold, with
   * `STORE_FAILED` if nothing was applied, and with `OUTCOME_UNKNOWN` if it may have been. Nothing is applied after
   * `done`. Commits in flight together share no key.
   */
  commit(commit: Commit, done: (error: Failure | undefined) => void): void;
  /** Succeeds only once the ledger is flushed. One save is in flight at a time. */
  save(ledger: Ledger, done: (error: Failure | undefined) => void): void;
}
