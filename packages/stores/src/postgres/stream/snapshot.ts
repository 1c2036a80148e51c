const low32 = (xid8: string): number => Number(BigInt.asUintN(32, BigInt(xid8)));

/** Postgres keeps the ids in use within half of the 32-bit circle, so the sign of the difference orders them. */
const precedes = (a: number, b: number): boolean => ((a - b) | 0) < 0;

/** A Postgres MVCC snapshot: the transactions that had ended when a statement ran. Ids are 32-bit, as in the stream. */
export class PgSnapshot {
  private constructor(
    private readonly xmax: number,
    private readonly running: ReadonlySet<number>,
  ) {}

  /** Takes `pg_current_snapshot()::text`. */
  static parse(text: string): PgSnapshot {
    const [, xmax, running] = /^\d+:(\d+):(\d+(?:,\d+)*)?$/.exec(text) ?? [];
    if (xmax === undefined) throw new Error(`not a Postgres snapshot: ${text}`);
    return new PgSnapshot(low32(xmax), new Set(running?.split(',').map(low32)));
  }

  /** `xid` is that of a top-level transaction. */
  sees(xid: number): boolean {
    return precedes(xid, this.xmax) && !this.running.has(xid >>> 0);
  }
}
