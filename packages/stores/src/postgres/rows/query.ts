/** The user's query, whose parameters come from the key. */
import { assert, quote, TiercacheError } from '@tiercache/core';
import { invalid, type Sql } from '../sql.ts';
import type { WatchedTable } from '../stream/follower.ts';
import { PgSnapshot } from '../stream/snapshot.ts';
import { findTable, readShape, readTypes, shapeSql } from './catalog.ts';
import { type CanonicalKey, canonicalizeQueryKey } from './keys.ts';
import { parseRecords } from './literals.ts';
import { boundedSql, FAR_TOO_LARGE, type RowSource, type SourceRead, statementName } from './source.ts';
import { type Field, objectOf } from './values.ts';

/**
 * Matches comments, strings and identifiers, inside which `$1` and `;` mean nothing, and then real parameters and `;`.
 */
const TOKENS =
  /--.*|\/\*[\s\S]*?\*\/|[eE]'(?:[^'\\]|\\[\s\S]|'')*'|'[^']*'|"[^"]*"|(\$(?:[\p{L}_][\p{L}\d_]*)?\$)[\s\S]*?\1|[\p{L}_][\p{L}\d_$]*|\$(\d+)|;/gu;

/** Wraps a single statement as a subquery, and counts its parameters. */
function parseQuery(query: string): { subquery: string; parameters: number } {
  let parameters = 0;
  let end = query.length;
  for (const { 0: token, 2: number, index } of query.matchAll(TOKENS)) {
    if (token === ';') end = Math.min(end, index);
    else if (index > end && !/^(--|\/\*)/.test(token)) throw invalid('the query must be a single statement');
    else if (number) parameters = Math.max(parameters, Number(number));
  }
  return { subquery: `(${query.slice(0, end)}\n)`, parameters };
}

export class Query implements RowSource {
  readonly batchSize = 1;
  readonly shape: string;
  private readonly text: string;
  private readonly name: string;

  private constructor(
    subquery: string,
    private readonly parameters: number,
    readonly tables: readonly WatchedTable[],
    private readonly tablesShape: string | null,
    private readonly columns: readonly Field[],
  ) {
    this.shape = JSON.stringify([tablesShape, columns]);
    // CASE makes the statement's own transaction read-only before the query runs, which saves two round trips.
    this.text = `
      SELECT ${boundedSql('r.records')} AS records, pg_current_snapshot() AS snapshot, ${shapeSql(parameters + 1)} AS shape
        FROM (SELECT CASE WHEN set_config('transaction_read_only', 'on', true) = 'on'
                     THEN (SELECT coalesce(string_agg(ROW(q.*)::text, ''), '') FROM ${subquery} q) END AS records
              OFFSET 0) r`;
    // The name includes the shape, because a prepared statement keeps its parameter types even after DDL changes the
    // columns that they were inferred from.
    this.name = statementName(this.text + this.shape);
  }

  static async describe(sql: Sql, query: string, dependsOn: readonly string[]): Promise<Query> {
    const tables: WatchedTable[] = [];
    for (const name of dependsOn) tables.push({ ...(await findTable(sql, name)), keyColumns: [] });
    const shape = await readShape(sql, tables);
    const { subquery, parameters } = parseQuery(query);
    return new Query(subquery, parameters, tables, shape, await columnsOf(sql, subquery, parameters));
  }

  canonicalize(name: string): CanonicalKey {
    return canonicalizeQueryKey(this.parameters, name);
  }

  namesOf(): undefined {
    return undefined;
  }

  /** Leaves the transaction read-only. */
  async read(sql: Sql, [name = '']: readonly string[]): Promise<SourceRead[] | undefined> {
    const values = [...this.canonicalize(name).parts, this.tables.map((table) => table.name)];
    const [row] = await sql.query<Record<'records' | 'snapshot' | 'shape', string | null>>(
      this.text,
      values,
      this.name,
    );
    assert(row?.snapshot, 'a query has one result');
    const records = parseRecords(row.records ?? '');
    if (row.shape !== this.tablesShape || records.some(({ length }) => length !== this.columns.length))
      return undefined;
    const content = () => {
      if (row.records === null) throw new TiercacheError('TOO_LARGE', FAR_TOO_LARGE);
      return records.map((fields) => objectOf(this.columns, fields));
    };
    return [{ content, xmin: undefined, snapshot: PgSnapshot.parse(row.snapshot) }];
  }
}

/** Finds the query's column names and types from a row of nulls, without running the query. */
async function columnsOf(sql: Sql, subquery: string, parameters: number): Promise<Field[]> {
  const nulls = Array.from({ length: parameters }, () => null);
  const from = `FROM (SELECT) one LEFT JOIN ${subquery} q ON false`;
  const keys = await sql.query<{ name: string }>(
    `SELECT json_object_keys(row_to_json(r.*)) AS name FROM (SELECT q.* ${from}) r`,
    nulls,
  );
  const names = keys.map(({ name }) => name);
  if (names.length === 0) throw invalid('the query gives no columns');
  const twice = names.find((name, i) => names.indexOf(name) !== i);
  if (twice !== undefined) throw invalid(`the query gives two columns named ${quote(twice)}; rename one with AS`);
  const aliases = names.map((_, i) => `c${i}`);
  const types = await sql.query<{ oid: string }>(
    `SELECT unnest(ARRAY[${aliases.map((it) => `pg_typeof(r.${it})::oid`).join(', ')}]) AS oid
       FROM (SELECT q.* ${from}) r(${aliases.join(', ')})`,
    nulls,
  );
  const oids = types.map(({ oid }) => oid);
  const typeOf = await readTypes(sql, oids);
  return oids.map((oid, i) => ({ name: names[i] ?? '', type: typeOf(oid) }));
}
