import type { StoreMetadata } from '@tiercache/core';
import type { NodeLock } from './lock.ts';
import type { Schema } from './schema.ts';
import { failureOf, type Sql } from './sql.ts';

/**
 * The stored membership is a row of `entries`, under the key `roll`, which no cache can have. It is not a column of the
 * metadata table because only a schema's owner could add that column to an existing schema.
 */
const MEMBERSHIP_KEY = "'roll'::bytea";

/**
 * The store metadata in Postgres. With a standby it is the only copy. Otherwise it mirrors the data folder's, and may
 * lag behind.
 */
export class MetadataRow {
  private wanted: StoreMetadata;
  private saving: Promise<void> | undefined;

  private constructor(
    private readonly sql: Sql,
    private readonly schema: Schema,
    private readonly lock: NodeLock,
    public saved: StoreMetadata,
    /** Rises with each save, so that a save whose connection was lost cannot overwrite a later one. */
    private membershipVersion: number,
  ) {
    this.wanted = saved;
  }

  static async takeOver(sql: Sql, schema: Schema, lock: NodeLock): Promise<MetadataRow> {
    const numbers = await lock.takeOver();
    // The membership is read after the takeover, when no earlier node can change it any more.
    const [row] = await sql.query<{ version: string; hex: string }>(
      `SELECT version, encode(value, 'hex') AS hex FROM ${schema.entries} WHERE key = ${MEMBERSHIP_KEY}`,
    );
    const membership = row && Buffer.from(row.hex, 'hex').toString();
    return new MetadataRow(sql, schema, lock, { ...numbers, membership }, Number(row?.version ?? 0));
  }

  save(metadata: StoreMetadata): Promise<void> {
    this.wanted = { ...metadata, versionCeiling: Math.max(metadata.versionCeiling, this.wanted.versionCeiling) };
    return this.catchUp();
  }

  /**
   * Ensures that the saved ceiling is at least `version`, so that the next database node never reuses that version
   * (R1).
   */
  async raiseCeilingTo(version: number): Promise<void> {
    if (version > this.saved.versionCeiling) await this.save({ ...this.wanted, versionCeiling: version });
  }

  /** Saves until Postgres has the latest metadata. This also retries an earlier save that failed. */
  async catchUp(): Promise<void> {
    while (this.saved !== this.wanted) {
      this.saving ??= this.write(this.wanted).finally(() => {
        this.saving = undefined;
      });
      await this.saving;
    }
  }

  private async write(metadata: StoreMetadata): Promise<void> {
    const membership = metadata.membership === undefined ? null : Buffer.from(metadata.membership);
    // A takeover updates this same row. Either the takeover sees this save, or it raises the fence first and this save
    // matches no row.
    const [row] = await this.sql
      .query<{ fence: string }>(
        `WITH fenced AS (
           UPDATE ${this.schema.metadataTable}
           SET version_ceiling = greatest(version_ceiling, $2), lease_ms = $3, horizon = greatest(horizon, $4)
           WHERE fence = $1 RETURNING fence
         ), roll AS (
           INSERT INTO ${this.schema.entries} AS saved (key, version, kind, value)
           SELECT ${MEMBERSHIP_KEY}, $5::bigint, 'text', $6::bytea FROM fenced WHERE $6::bytea IS NOT NULL
           ON CONFLICT (key) DO UPDATE SET version = excluded.version, value = excluded.value
           WHERE saved.version < excluded.version
         )
         SELECT fence FROM fenced`,
        [
          this.lock.fence,
          metadata.versionCeiling,
          metadata.leaseMs,
          metadata.horizon,
          ++this.membershipVersion,
          membership,
        ],
      )
      .catch((error) => Promise.reject(failureOf(error, 'saving the store metadata')));
    this.lock.check(row?.fence ?? '');
    this.saved = metadata;
  }
}
