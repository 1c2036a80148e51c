import type { Ledger } from '@tiercache/core';
import type { NodeLock } from './lock.ts';
import type { Schema } from './schema.ts';
import { failureOf, type Sql } from './sql.ts';

/** The ledger in Postgres: the only one with a standby, and otherwise a copy of the data folder's, which may lag. */
export class LedgerRow {
  private wanted: Ledger;
  private saving: Promise<void> | undefined;

  constructor(
    private readonly sql: Sql,
    private readonly schema: Schema,
    private readonly lock: NodeLock,
    public saved: Ledger,
  ) {
    this.wanted = saved;
  }

  save(ledger: Ledger): Promise<void> {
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

  private async write(ledger: Ledger): Promise<void> {
    // A takeover updates this same row, so it either sees this save or makes it match nothing.
    const [row] = await this.sql
      .query<{ fence: string }>(
        `UPDATE ${this.schema.ledger}
         SET version_ceiling = greatest(version_ceiling, $2), lease_ms = $3, horizon = greatest(horizon, $4)
         WHERE fence = $1 RETURNING fence`,
        [this.lock.fence, ledger.versionCeiling, ledger.leaseMs, ledger.horizon],
      )
      .catch((error) => Promise.reject(failureOf(error, 'saving the ledger')));
    this.lock.check(row?.fence ?? '');
    this.saved = ledger;
  }
}
