import type { FeedListener } from '@tiercache/core';
import type { PgSnapshot } from './snapshot.ts';

/** A table that is cached, or that a cached query depends on. */
export interface WatchedTable {
  readonly oid: number;
  /** Quoted and qualified. */
  readonly name: string;
  /** The only columns that the caches need from a change. It is empty if only queries depend on the table. */
  readonly keyColumns: readonly string[];
}

/** Maps column names to values in Postgres's text format. It has at least the key columns. */
export type ChangedRow = Readonly<Record<string, string | null | undefined>>;

/** Receives what the replication stream reports. */
export interface Follower {
  /** The names of the caches with `capture: stream`. */
  readonly caches: readonly string[];
  /** Reads the tables from the catalog again, since DDL may have changed them. Throws if a cache no longer fits. */
  describe(): Promise<readonly WatchedTable[]>;
  /**
   * Transaction `xid` has committed a change, which a load may not see yet. `rows` are the old key and the new;
   * `undefined` means any row, as after a TRUNCATE or when the key was left out as TOAST.
   */
  onChange(xid: number, oid: number, rows: readonly ChangedRow[] | undefined): void;
  /** Every load that starts from now on sees what this snapshot sees. */
  onVisible(snapshot: PgSnapshot): void;
  /** While true, every commit that a new load cannot see will be announced. It starts false. */
  setFollowing(following: boolean): void;
  listen(onWrite: FeedListener['onWrite']): void;
}
