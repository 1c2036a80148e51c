/**
 * For which keys of one cache our last answer still holds. Every other key has no copy anywhere.
 *
 * The stream can announce a commit before a SELECT sees it:
 *   1. Transaction X updates a row, flushes its commit, and waits for a synchronous standby.
 *   2. The stream announces X, and the row's copies go.
 *   3. A load reads the old row.
 *   4. X becomes visible. Nothing more is announced, so the old row must not have been kept.
 * So an announced transaction is unsettled until a snapshot has seen it, and a load must show that its own did.
 */
import type { Key } from '@tiercache/core';
import type { PgSnapshot } from '../stream/snapshot.ts';

export type KeyOperationKind = 'load' | 'commit';

/** A load or a commit of one key, of which there is one at a time. */
export interface KeyOperation {
  readonly key: Key;
  /** The transactions that were unsettled when it began. */
  readonly mustSee: readonly number[];
  invalidated: boolean;
}

/** Beyond this many, unsettled transactions count against every key. */
export const MAX_UNSETTLED_KEYS = 20_000;
/** How many keys may be trusted that have no entry, such as missing ones, beyond as many as have one. */
export const SPARE_KEYS = 100_000;

export class TrustedKeys {
  private readonly trusted = new Set<Key>();
  private pruneAt = SPARE_KEYS;
  private readonly operations = new Map<Key, KeyOperation>();
  /** The keys that each unsettled transaction changed, where they are known. */
  private readonly unsettledByKey = new Map<Key, number[]>();
  private readonly unsettledForAll = new Set<number>();

  constructor(
    private readonly hasEntry: (key: Key) => boolean,
    private readonly dropCopies: (key: Key) => void,
  ) {}

  has(key: Key): boolean {
    return this.trusted.has(key);
  }

  /** `isFollowed` is whether we will hear of changes from now on. */
  begin(key: Key, kind: KeyOperationKind, isFollowed: boolean): KeyOperation {
    // A commit waits for the row's lock, which a transaction keeps until it is visible.
    const mustSee = kind === 'commit' ? [] : [...this.unsettledForAll, ...(this.unsettledByKey.get(key) ?? [])];
    const operation = { key, mustSee, invalidated: false };
    this.operations.set(key, operation);
    if (!isFollowed) this.distrust(key);
    return operation;
  }

  /** The attempt's result is about to be given out. */
  conclude(operation: KeyOperation, snapshot: PgSnapshot): void {
    const { key, mustSee, invalidated } = operation;
    this.end(operation);
    if (invalidated || !mustSee.every((xid) => snapshot.sees(xid))) {
      this.distrust(key);
    } else {
      if (this.trusted.size >= this.pruneAt) this.prune();
      this.trusted.add(key);
    }
  }

  end(operation: KeyOperation): void {
    if (this.operations.get(operation.key) === operation) this.operations.delete(operation.key);
  }

  /** For a key whose copies the caller sees to. */
  forget(key: Key): void {
    this.trusted.delete(key);
  }

  distrust(key: Key): void {
    this.trusted.delete(key);
    const operation = this.operations.get(key);
    if (operation) operation.invalidated = true;
    this.operations.delete(key);
    this.dropCopies(key);
  }

  distrustAll(): void {
    if (this.trusted.size + this.operations.size === 0) return;
    for (const key of new Set([...this.trusted, ...this.operations.keys()])) this.distrust(key);
  }

  /** `undefined` stands for every key. */
  unsettle(xid: number, key: Key | undefined): void {
    if (key === undefined || this.unsettledByKey.size >= MAX_UNSETTLED_KEYS) {
      this.unsettledForAll.add(xid);
      return;
    }
    const xids = this.unsettledByKey.get(key);
    if (!xids) this.unsettledByKey.set(key, [xid]);
    else if (xids.at(-1) !== xid) xids.push(xid);
  }

  settle(isSettled: (xid: number) => boolean): void {
    for (const xid of this.unsettledForAll) if (isSettled(xid)) this.unsettledForAll.delete(xid);
    for (const [key, xids] of this.unsettledByKey) {
      const left = xids.filter((xid) => !isSettled(xid));
      if (left.length > 0) this.unsettledByKey.set(key, left);
      else this.unsettledByKey.delete(key);
    }
    // A `sync` may return now. A reader who comes after it must not join a load that may have missed the transaction.
    for (const { key, mustSee } of [...this.operations.values()]) if (mustSee.some(isSettled)) this.distrust(key);
  }

  private prune(): void {
    for (const key of [...this.trusted]) if (!this.hasEntry(key)) this.distrust(key);
    this.pruneAt = 2 * this.trusted.size + SPARE_KEYS;
  }
}
