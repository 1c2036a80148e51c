/** Catalog queries about the watched tables. None of them locks a table, so a migration cannot block them. */
import { invalid, type Sql } from '../sql.ts';
import type { WatchedTable } from './follower.ts';

/** A table that holds rows of a watched one: that table itself, a partition or an inheritance child. */
export interface MemberTable {
  readonly oid: number;
  readonly name: string;
  readonly watched: WatchedTable;
}

/**
 * Expands the oids that `roots` selects to their descendants. Temporary children are skipped: their rows are unreadable
 * here.
 */
const treeOf = (roots: string) => `
  WITH RECURSIVE tree (root, oid) AS (
    SELECT root, root FROM (${roots}) AS roots (root)
    UNION
    SELECT root, inhrelid FROM tree JOIN pg_inherits ON inhparent = tree.oid
      JOIN pg_class ON pg_class.oid = inhrelid AND relpersistence <> 't')`;

/** SQL for the qualified name of table `c` in schema `n`. */
export const NAME = `format('%I.%I', n.nspname, c.relname)`;

/**
 * SQL for the replica identity columns of table `c`, by which the stream identifies a row. It is null if there are
 * none.
 */
export const IDENTITY = `(
  SELECT json_agg(attname ORDER BY attnum) FROM pg_attribute
  WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND (c.relreplident = 'f' OR EXISTS (
    SELECT FROM pg_index
    WHERE indrelid = c.oid AND indisvalid AND indimmediate AND attnum = ANY (indkey[0:indnkeyatts - 1])
      AND CASE c.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident ELSE false END)))`;

const TREE = `${treeOf('SELECT unnest($1::oid[])')}
  SELECT root, c.oid, ${NAME} AS name, c.relkind AS kind, c.relpersistence AS persistence, ${IDENTITY} AS identity,
    (SELECT json_agg(attname) FROM pg_attribute WHERE attrelid = c.oid AND attgenerated <> '') AS generated
  FROM tree JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = c.relnamespace
  ORDER BY name`;

type Described = Record<'root' | 'oid' | 'name' | 'kind' | 'persistence', string> &
  Record<'identity' | 'generated', string | null>;

const namesOf = (json: string | null): string[] => JSON.parse(json ?? '[]');

function faultOf(table: Described, { keyColumns }: WatchedTable, major: number): string | undefined {
  const { name } = table;
  if (table.kind !== 'r') {
    return `${name} is not an ordinary table, so its changes cannot be followed. Name the tables behind it, or use "capture: none" with a ttl.`;
  }
  if (table.persistence !== 'p') {
    return `Table ${name} is unlogged, so its changes cannot be followed. Run "ALTER TABLE ${name} SET LOGGED;".`;
  }
  const identity = namesOf(table.identity);
  const remedy = `"ALTER TABLE ${name} REPLICA IDENTITY FULL;"`;
  if (identity.length === 0) {
    return `Table ${name} has no replica identity, and publishing it would make its updates fail. Give it a primary key as its identity, or run ${remedy}.`;
  }
  const absent = keyColumns.filter((column) => !identity.includes(column));
  if (absent.length > 0) {
    return `The replica identity of table ${name} leaves out the key column ${absent.join(', ')}, so a change would not name its key. Run ${remedy}.`;
  }
  if (major >= 18 && namesOf(table.generated).some((column) => identity.includes(column))) {
    return `The replica identity of table ${name} has a generated column, and publishing it would make its updates fail. Run "ALTER TABLE ${name} REPLICA IDENTITY USING INDEX <index>;" with a unique index that has none.`;
  }
  return undefined;
}

/** Throws unless every member can be published safely, and followed. */
export async function membersOf(sql: Sql, tables: readonly WatchedTable[], major: number): Promise<MemberTable[]> {
  const described = await sql.query<Described>(TREE, [tables.map(({ oid }) => oid)]);
  const members: MemberTable[] = [];
  const faults = new Set<string>();
  for (const watched of tables) {
    for (const table of described) {
      if (Number(table.root) !== watched.oid || table.kind === 'p') continue;
      const fault = faultOf(table, watched, major);
      if (fault) faults.add(fault);
      members.push({ oid: Number(table.oid), name: table.name, watched });
    }
  }
  if (faults.size > 0) throw invalid([...faults].join('\n'));
  return members;
}

/**
 * Returns SQL for a signature that changes with any DDL on the tables named in $1, or on publication $2. It hashes the
 * `xmin` of catalog rows, so it also reveals a change that has since been undone. VACUUM and ANALYZE do not change
 * `xmin`.
 */
export function signatureSql(major: number): string {
  const schemas = `ARRAY(SELECT oid FROM pg_publication_namespace WHERE pnpubid = p.oid ORDER BY 1)`;
  return `(${treeOf('SELECT to_regclass(name)::oid FROM unnest($1::text[]) AS name')}
    SELECT encode(sha256(convert_to(concat(
      ARRAY(
        SELECT concat_ws(' ', root, c.oid, c.xmin, c.relfilenode, ${IDENTITY},
          (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace),
          ARRAY(SELECT xmin FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum),
          ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno))
        FROM tree, LATERAL (SELECT xmin, * FROM pg_class WHERE oid = tree.oid OFFSET 0) c ORDER BY root, c.oid),
      (SELECT concat_ws(' ', p.oid, p.xmin, ${major >= 15 ? schemas : 'NULL'},
          ARRAY(SELECT oid FROM pg_publication_rel WHERE prpubid = p.oid ORDER BY 1))
        FROM pg_publication p WHERE pubname = $2)), 'UTF8')), 'hex'))`;
}
