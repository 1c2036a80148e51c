/** What tiercache keeps in Postgres: three tables in a schema of its own, and two advisory locks named after it. */
import { createHash } from 'node:crypto';
import { TiercacheError } from '@tiercache/core';
import { quoteIdentifier, reasonOf, type Sql, sqlStateOf } from './sql.ts';

const FORMAT = 1;
/** "tier" in ASCII. */
const LOCK_CLASS = 0x74696572;

export class Schema {
  /** The one-row table of store metadata. Its name in Postgres is `ledger`. */
  readonly metadataTable: string;
  readonly entries: string;
  readonly receipts: string;
  /** The two keys, as SQL arguments, of the advisory lock that the active node holds for its whole session. */
  readonly nodeLock: string;
  /**
   * The keys of the advisory lock that every commit holds shared. Getting it exclusively proves that they have all
   * ended.
   */
  readonly commitLock: string;
  private readonly quoted: string;

  constructor(readonly name: string) {
    this.quoted = quoteIdentifier(name);
    this.metadataTable = `${this.quoted}.ledger`;
    this.entries = `${this.quoted}.entries`;
    this.receipts = `${this.quoted}.receipts`;
    const id = createHash('sha256').update(name).digest().readUInt32BE() >>> 1;
    this.nodeLock = `${LOCK_CLASS}, ${id}`;
    this.commitLock = `${LOCK_CLASS + 1}, ${id}`;
  }

  /** Creates the tables, or checks them. The caller holds the node lock. */
  async prepare(sql: Sql, location: string): Promise<void> {
    const [found] = await sql.query<{ role: string; schema: string; ledger: string }>(
      `SELECT current_user AS role, EXISTS (SELECT FROM pg_namespace WHERE nspname = $1) AS schema,
         EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'ledger') AS ledger`,
      [this.name],
    );
    const refusal = (problem: string) =>
      new TiercacheError('INVALID', `the schema ${this.quoted} in ${location} ${problem}`);
    const role = quoteIdentifier(found?.role ?? '');
    const hasSchema = found?.schema === 't';
    const hasTables = found?.ledger === 't';
    try {
      if (!hasTables) await sql.query(`${hasSchema ? '' : `CREATE SCHEMA ${this.quoted};`} ${this.definition()}`);
      const [row] = await sql.query<{ format: string }>(`SELECT format FROM ${this.metadataTable}`);
      if (!row) throw refusal('is damaged: its metadata table "ledger" is empty; restore it from a backup');
      if (Number(row.format) > FORMAT) {
        throw refusal(`is in format ${row.format}, newer than the ${FORMAT} that this tiercache knows; upgrade it`);
      }
      await sql.query(this.privilegeCheckSql());
    } catch (error) {
      const state = sqlStateOf(error);
      if (state === '42501') {
        const remedy = hasSchema ? this.grants(role, hasTables) : `CREATE SCHEMA ${this.quoted} AUTHORIZATION ${role};`;
        throw refusal(`cannot be used: ${reasonOf(error)}. As an administrator, run: ${remedy}`);
      }
      if (!state?.startsWith('42')) throw error;
      throw refusal(`is damaged, or is not tiercache's: ${reasonOf(error)}. Restore it, or set another "schema"`);
    }
  }

  private grants(role: string, hasTables: boolean): string {
    const onTables = ` GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${this.quoted} TO ${role};`;
    return `GRANT USAGE, CREATE ON SCHEMA ${this.quoted} TO ${role};${hasTables ? onTables : ''}`;
  }

  private privilegeCheckSql(): string {
    const explainWrites = (table: string) => `
      EXPLAIN INSERT INTO ${table} SELECT * FROM ${table};
      EXPLAIN UPDATE ${table} SET version = 0; EXPLAIN DELETE FROM ${table};`;
    return `EXPLAIN UPDATE ${this.metadataTable} SET fence = 0; ${explainWrites(this.entries)} ${explainWrites(this.receipts)}`;
  }

  /** Each table has a primary key, or a user's publication of all tables would make its updates fail. */
  private definition(): string {
    return `
      CREATE TABLE ${this.metadataTable} (
        format integer PRIMARY KEY, fence bigint NOT NULL,
        version_ceiling bigint NOT NULL, lease_ms double precision NOT NULL, horizon bigint NOT NULL);
      INSERT INTO ${this.metadataTable} VALUES (${FORMAT}, 0, 0, 0, 0);
      CREATE TABLE ${this.entries} (
        key bytea PRIMARY KEY, version bigint NOT NULL, kind text NOT NULL CHECK (kind IN ('text', 'bytes', 'json')),
        value bytea NOT NULL, expires_at double precision, tags text);
      CREATE INDEX ON ${this.entries} (expires_at) WHERE expires_at IS NOT NULL;
      CREATE INDEX ON ${this.entries} (key) WHERE tags IS NOT NULL;
      CREATE TABLE ${this.receipts} (
        version bigint PRIMARY KEY, client bytea NOT NULL, seq bigint NOT NULL, receipt text NOT NULL);
      CREATE INDEX ON ${this.receipts} (client, seq);`;
  }
}

/** Encodes JSON as pure ASCII, which a `text` column can hold in any server encoding. */
export function asciiJson(value: unknown): string {
  const escaped = (unit: string) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value).replace(/[\u0080-\uffff]/g, escaped);
}
