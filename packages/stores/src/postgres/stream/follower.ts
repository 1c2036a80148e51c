import type { FeedListener } from '@tiercache/core';
import type { PgSnapshot } from './snapshot.ts';

/** A table that some cache stands in front of, or depends on. */
export interface WatchedTable {
  readonly oid: number;
  /** Quoted and qualified. */
  readonly name: string;
  /** All that the caches need from a change. Empty if only queries depend on the table. */
  readonly keyColumns: readonly string[];
}

/** Column to Postgres's text. It holds the key columns at least. */
export type ChangedRow = Readonly<Record<string, string | null | undefined>>;

/** Whom the replication stream tells. */
export interface Follower {
  /** Those with `capture: stream`. */
  readonly caches: readonly string[];
  /** Describes the tables afresh from the catalog, since DDL may have changed them. Throws if a cache no longer fits. */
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
