/**
 * Applies the changes that the replication stream announces to the table and query caches.
 *
 * An announced change invalidates the affected keys at once. Its transaction then stays "unsettled" until a snapshot
 * shows that new reads see it (trust.ts explains the race). The cache's groups count as written both when the change is
 * announced and when it settles. The keys that this node commits itself are skipped, since the database node has
 * already invalidated them.
 */
import type { FeedListener, Key } from '@tiercache/core';
import type { Sql } from '../sql.ts';
import type { ChangedRow, Follower, WatchedTable } from '../stream/follower.ts';
import { PgSnapshot } from '../stream/snapshot.ts';
import type { RowCache } from './cache.ts';

/** A commit made by this node. The database node itself tells the holders of its keys. */
interface OwnCommit {
  readonly keys: ReadonlySet<Key>;
  wasVisible: boolean;
}

/**
 * With this many unsettled transactions, the tracker takes its own snapshot instead of waiting for the stream's next
 * one.
 */
export const MAX_UNSETTLED = 10_000;

export class ChangeTracker implements Follower {
  readonly caches: readonly string[];
  private readonly streamed: readonly RowCache[];
  private watched: ReadonlySet<number>;
  private following = false;
  private onWrite: FeedListener['onWrite'] = () => {};
  private readonly own = new Map<number, OwnCommit>();
  /** The id of each unsettled transaction, with the caches whose groups it has written. */
  private readonly unsettled = new Map<number, Set<string>>();
  private isSettling = false;

  constructor(
    private readonly sql: Sql,
    private readonly all: readonly RowCache[],
  ) {
    this.streamed = all.filter(({ isStreamed }) => isStreamed);
    this.caches = this.streamed.map(({ name }) => name);
    this.watched = new Set(this.tables().keys());
  }

  async describe(): Promise<readonly WatchedTable[]> {
    for (const { reader } of this.streamed) await reader.refresh();
    const tables = this.tables();
    this.watched = new Set(tables.keys());
    return [...tables.values()];
  }

  listen(onWrite: FeedListener['onWrite']): void {
    this.onWrite = onWrite;
  }

  setFollowing(following: boolean): void {
    this.following = following;
    for (const cache of this.streamed) cache.followed = following ? this.watched : new Set();
    if (following) return;
    this.own.clear();
    for (const { trust } of this.streamed) trust.distrustAll();
    this.settle(() => true);
  }

  onChange(xid: number, oid: number, rows: readonly ChangedRow[] | undefined): void {
    const written = this.unsettled.get(xid) ?? new Set();
    this.unsettled.set(xid, written);
    for (const cache of this.streamed) {
      if (!cache.readsTable(oid)) continue;
      const { name, trust } = cache;
      for (const key of cache.keysOf(rows) ?? [undefined]) {
        trust.unsettle(xid, key);
        if (key === undefined) trust.distrustAll();
        else if (this.own.get(xid)?.keys.has(key)) continue;
        else if (!cache.wasWrittenBy(key, xid)) trust.distrust(key);
        written.add(name);
        this.onWrite(name, key);
      }
    }
    if (this.unsettled.size >= MAX_UNSETTLED && !this.isSettling) void this.settleNow();
  }

  onVisible(snapshot: PgSnapshot): void {
    // A snapshot may see a commit that the stream has not announced yet, but the stream has passed it by the next
    // snapshot. So an own commit is forgotten one snapshot after it became visible.
    for (const [xid, own] of this.own) {
      if (own.wasVisible) this.own.delete(xid);
      else own.wasVisible = snapshot.sees(xid);
    }
    this.settle((xid) => snapshot.sees(xid));
  }

  /** Records that this node's transaction `xid` is about to commit these keys. */
  expect(xid: number, keys: ReadonlySet<Key>): void {
    if (this.following) this.own.set(xid, { keys, wasVisible: false });
  }

  /** Undoes `expect` for a commit that failed or may have. If it did commit, it is treated as an external write. */
  disown(xid: number, caches: readonly string[]): void {
    this.own.delete(xid);
    for (const cache of caches) this.unsettled.get(xid)?.add(cache);
  }

  /**
   * Invalidates the table's other caches at once, so that a writer reads its own write without waiting for the stream.
   */
  invalidateSiblings(from: RowCache, rows: readonly ChangedRow[] | undefined): void {
    for (const cache of this.all) {
      if (cache === from || !from.source.tables.some(({ oid }) => cache.readsTable(oid))) continue;
      const keys = cache.keysOf(rows);
      if (keys) for (const key of keys) cache.trust.distrust(key);
      else cache.trust.distrustAll();
    }
  }

  private settle(isSettled: (xid: number) => boolean): void {
    const written = new Set<string>();
    for (const [xid, caches] of this.unsettled) {
      if (!isSettled(xid)) continue;
      this.unsettled.delete(xid);
      for (const cache of caches) written.add(cache);
    }
    for (const { trust } of this.streamed) trust.settle(isSettled);
    // Report the write again, because an application's loader may have read the old row after the announcement.
    for (const cache of written) this.onWrite(cache);
  }

  private async settleNow(): Promise<void> {
    this.isSettling = true;
    // After a failure, the next change tries again.
    const [row] = await this.sql.query<{ text: string }>('SELECT pg_current_snapshot() AS text').catch(() => []);
    this.isSettling = false;
    if (!row) return;
    const snapshot = PgSnapshot.parse(row.text);
    this.settle((xid) => snapshot.sees(xid));
  }

  private tables(): Map<number, WatchedTable> {
    const tables = new Map<number, WatchedTable>();
    for (const table of this.streamed.flatMap(({ source }) => source.tables)) {
      const keyColumns = new Set([...(tables.get(table.oid)?.keyColumns ?? []), ...table.keyColumns]);
      tables.set(table.oid, { ...table, keyColumns: [...keyColumns] });
    }
    return tables;
  }
}
