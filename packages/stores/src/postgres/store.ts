/** All the caches of one url, which commit together: key-value caches, and those of tables and queries. */
import {
  assert,
  type Commit,
  cacheOf,
  type Entry,
  type Key,
  nameOf,
  quote,
  type Rewritten,
  receiptsOf,
  type StoreLoadContext,
  TiercacheError,
} from '@tiercache/core';
import type { DropListener, Store, StoredEntry, StoreSnapshot } from '../store.ts';
import { GroupCommit } from './group-commit.ts';
import type { KeyValues } from './key-values.ts';
import type { LedgerRow } from './ledger.ts';
import type { NodeLock } from './lock.ts';
import type { ReceiptRows } from './receipts.ts';
import type { Rows } from './rows/rows.ts';
import type { Session } from './session.ts';
import { failureOf } from './sql.ts';
import type { Transactions } from './transactions.ts';

export interface StoreParts {
  readonly lock: NodeLock;
  readonly ledger: LedgerRow;
  readonly receipts: ReceiptRows;
  readonly transactions: Transactions;
  readonly keyValues: KeyValues;
  readonly hasKeyValues: boolean;
  readonly rows: Rows;
  readonly onDrop: DropListener;
  /** A connection outside the pools, for one who keeps it long. */
  connect(): Promise<Session>;
  /** Ends the stream and the connections, and frees the lock. */
  disconnect(): Promise<void>;
}

export class PostgresStore implements Store {
  /** The keys of commits that were given up for unknown, and may yet land. */
  private readonly inDoubt = new Set<Key>();
  private readonly commits = new Set<Promise<unknown>>();
  private readonly group = new GroupCommit((commits) => this.carryOut(commits));
  private closing: Promise<void> | undefined;

  constructor(private readonly parts: StoreParts) {}

  load(key: Key, context: StoreLoadContext): Promise<Entry | undefined> {
    return this.reading(cacheOf(key), [key], (part) => part.load(key, context));
  }

  peek(key: Key): Promise<Entry | undefined> {
    const { rows, keyValues } = this.parts;
    return this.reading(cacheOf(key), [key], (part) => (part === rows ? rows.peek(key) : keyValues.load(key)));
  }

  async *entries(cache: string): AsyncIterable<StoredEntry> {
    try {
      yield* this.partOf(cache).entries(cache);
    } catch (error) {
      throw failureOf(error, `listing cache ${quote(cache)}`);
    }
  }

  keys(cache: string): Promise<Key[]> {
    const doubtful = [...this.inDoubt].filter((key) => cacheOf(key) === cache);
    return this.reading(cache, doubtful, async (part) => part.keys(cache));
  }

  async prepareSnapshot(): Promise<StoreSnapshot> {
    const { keyValues, connect } = this.parts;
    const fail = (error: unknown): never => {
      throw failureOf(error, 'reading a snapshot');
    };
    const session = await connect().catch(fail);
    return {
      take: () => keyValues.beginSnapshot(session).catch(fail),
      async *entries(cache) {
        try {
          yield* keyValues.snapshotEntries(session, cache);
        } catch (error) {
          fail(error);
        }
      },
      close: () => session.close(),
    };
  }

  commit(commit: Commit): Promise<Rewritten | undefined> {
    const done = this.group.commit(commit).finally(() => this.commits.delete(done));
    this.commits.add(done);
    return done;
  }

  /** Frees receipts too. What `rows` remembers expires with the memory table. */
  async expire(now: number): Promise<boolean> {
    const { lock, ledger, receipts, keyValues, hasKeyValues } = this.parts;
    try {
      lock.check();
      await ledger.catchUp();
      const moreReceipts = await receipts.sweep(ledger.saved.horizon);
      return (hasKeyValues && (await keyValues.expire(now))) || moreReceipts;
    } catch (error) {
      throw failureOf(error, 'freeing what has expired');
    }
  }

  close(): Promise<void> {
    this.closing ??= Promise.allSettled(this.commits).then(() => {
      this.parts.transactions.close();
      return this.parts.disconnect();
    });
    return this.closing;
  }

  private async carryOut(commits: readonly Commit[]): Promise<Rewritten | undefined> {
    const { ledger, receipts, transactions, keyValues, rows } = this.parts;
    const [first] = commits;
    assert(first, 'a transaction has a commit');
    const isShared = commits.length > 1;
    const commit = isShared ? { ...first, changes: commits.flatMap(({ changes }) => changes) } : first;
    const { now } = commit;
    const own = commits.flatMap(receiptsOf);
    const keys = commit.changes.map(({ key }) => key).concat(commit.removals);
    this.checkUsable(keys);
    const isKeyValue = (key: Key) => !rows.has(cacheOf(key));
    const changes = commit.changes.filter(({ key }) => isKeyValue(key));
    const removals = commit.removals.filter(isKeyValue);
    const ofRows: Commit = {
      ...commit,
      changes: commit.changes.filter(({ key }) => !isKeyValue(key)),
      removals: commit.removals.filter((key) => !isKeyValue(key)),
      checks: commit.checks?.filter(({ key }) => !isKeyValue(key)),
    };
    let isStored = false;
    for (const receipt of own) receipts.pin(receipt);
    try {
      if (own.length === 0 && !keys.some(isKeyValue) && !rows.needsTransaction(ofRows)) {
        return (await rows.write(undefined, undefined, ofRows)).committed();
      }
      await ledger.cover([...commit.changes, ...own].reduce((most, { version }) => Math.max(most, version), 0));
      const rewritten = await transactions.run({
        receipts: own,
        isShared,
        first: (tx) => keyValues.write(tx, { changes, removals, now }),
        rest: (tx, xid) => rows.write(tx, xid, ofRows),
        onDoubt: (over) => void this.doubt(keys, over),
      });
      isStored = true;
      return rewritten;
    } catch (error) {
      throw failureOf(error, 'committing');
    } finally {
      for (const receipt of own) receipts.unpin(receipt, isStored);
    }
  }

  private async doubt(keys: readonly Key[], over: Promise<unknown>): Promise<void> {
    for (const key of keys) this.inDoubt.add(key);
    await over;
    for (const key of keys) {
      this.inDoubt.delete(key);
      this.parts.onDrop(key, 0, true);
    }
  }

  private async reading<T>(cache: string, keys: readonly Key[], read: (part: Rows | KeyValues) => Promise<T>) {
    this.checkUsable(keys);
    try {
      return await read(this.partOf(cache));
    } catch (error) {
      throw failureOf(error, `reading cache ${quote(cache)}`);
    }
  }

  private partOf(cache: string): Rows | KeyValues {
    return this.parts.rows.has(cache) ? this.parts.rows : this.parts.keyValues;
  }

  private checkUsable(keys: readonly Key[]): void {
    this.parts.lock.check();
    const blocked = keys.find((key) => this.inDoubt.has(key));
    if (blocked === undefined) return;
    const where = `key ${quote(nameOf(blocked))} in cache ${quote(cacheOf(blocked))}`;
    throw new TiercacheError('STORE_FAILED', `Postgres has yet to tell whether an earlier write of ${where} committed`);
  }
}
