import type { StoreMetadata } from '@tiercache/core';
import type { NodeLock } from './lock.ts';
import type { Schema } from './schema.ts';
import { failureOf, type Sql } from './sql.ts';

/**
 * The roll is a row of `entries`, under a key that no cache can have. A column for it would have to be added to the
 * schemas that exist, which only their owner may do.
 */
const ROLL_KEY = "'roll'::bytea";

/** The ledger in Postgres: the only one with a standby, and otherwise a copy of the data folder's, which may lag. */
export class LedgerRow {
  private wanted: StoreMetadata;
  private saving: Promise<void> | undefined;

  private constructor(
    private readonly sql: Sql,
    private readonly schema: Schema,
    private readonly lock: NodeLock,
    public saved: StoreMetadata,
    /** Rises with each save, so that one which was given up for lost cannot come in behind a later one. */
    private rollVersion: number,
  ) {
    this.wanted = saved;
  }

  static async takeOver(sql: Sql, schema: Schema, lock: NodeLock): Promise<LedgerRow> {
    const numbers = await lock.takeOver();
    // Only now, when no earlier node can save another.
    const [row] = await sql.query<{ version: string; hex: string }>(
      `SELECT version, encode(value, 'hex') AS hex FROM ${schema.entries} WHERE key = ${ROLL_KEY}`,
    );
    const membership = row && Buffer.from(row.hex, 'hex').toString();
    return new LedgerRow(sql, schema, lock, { ...numbers, membership }, Number(row?.version ?? 0));
  }

  save(ledger: StoreMetadata): Promise<void> {
    this.wanted = { ...ledger, versionCeiling: Math.max(ledger.versionCeiling, this.wanted.versionCeiling) };
    return this.catchUp();
  }

  /** Sees to it that whoever next opens this ledger starts above `version` (R1). */
  async cover(version: number): Promise<void> {
    if (version > this.saved.versionCeiling) await this.save({ ...this.wanted, versionCeiling: version });
  }

  /** Makes up for a save that failed. */
  async catchUp(): Promise<void> {
    while (this.saved !== this.wanted) {
      this.saving ??= this.write(this.wanted).finally(() => {
        this.saving = undefined;
      });
      await this.saving;
    }
  }

  private async write(ledger: StoreMetadata): Promise<void> {
    const roll = ledger.membership === undefined ? null : Buffer.from(ledger.membership);
    // A takeover updates this same row, so it either sees this save or makes it match nothing.
    const [row] = await this.sql
      .query<{ fence: string }>(
        `WITH fenced AS (
           UPDATE ${this.schema.ledger}
           SET version_ceiling = greatest(version_ceiling, $2), lease_ms = $3, horizon = greatest(horizon, $4)
           WHERE fence = $1 RETURNING fence
         ), roll AS (
           INSERT INTO ${this.schema.entries} AS saved (key, version, kind, value)
           SELECT ${ROLL_KEY}, $5::bigint, 'text', $6::bytea FROM fenced WHERE $6::bytea IS NOT NULL
           ON CONFLICT (key) DO UPDATE SET version = excluded.version, value = excluded.value
           WHERE saved.version < excluded.version
         )
         SELECT fence FROM fenced`,
        [this.lock.fence, ledger.versionCeiling, ledger.leaseMs, ledger.horizon, ++this.rollVersion, roll],
      )
      .catch((error) => Promise.reject(failureOf(error, 'saving the ledger')));
    this.lock.check(row?.fence ?? '');
    this.saved = ledger;
  }
}
