/**
 * Maintains the publication that the replication stream reads.
 *
 * Each member table is published by itself, never through its partitioned parent. Publishing the parent would include
 * future partitions unchecked, and Postgres refuses the user's updates of a published table that has no replica
 * identity.
 */
import { invalid, quoteIdentifier, reasonOf, type Sql, sqlStateOf } from '../sql.ts';
import { IDENTITY, type MemberTable, NAME } from './tables.ts';

const INSUFFICIENT_PRIVILEGE = '42501';

/** Selects the tables that tiercache may have added. It finds none if another role owns the publication. */
const LISTED = `
  SELECT c.oid, ${NAME} AS name, ${IDENTITY} IS NOT NULL AS identified
  FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid
    JOIN pg_class c ON c.oid = prrelid JOIN pg_namespace n ON n.oid = c.relnamespace
  WHERE pubname = $1 AND pg_has_role(pubowner, 'usage') AND c.relkind = 'r'`;

type Listed = Record<'oid' | 'name' | 'identified', string>;

const listOf = (tables: readonly { name: string }[]): string =>
  [...new Set(tables.map(({ name }) => `ONLY ${name}`))].join(', ');

async function unpublish(sql: Sql, publication: string, unwanted: (table: Listed) => boolean): Promise<string[]> {
  const tables = (await sql.query<Listed>(LISTED, [publication])).filter(unwanted);
  if (tables.length > 0)
    await sql.query(`ALTER PUBLICATION ${quoteIdentifier(publication)} DROP TABLE ${listOf(tables)}`);
  return tables.map(({ name }) => name);
}

/** Unpublishes the tables that have lost their replica identity, whose updates fail until then. Returns their names. */
export const unpublishWithoutIdentity = (sql: Sql, publication: string): Promise<string[]> =>
  unpublish(sql, publication, ({ identified }) => identified !== 't');

/** Unpublishes every table, for a cluster in which no cache follows the stream any more. */
export const unpublishAll = (sql: Sql, publication: string): Promise<string[]> =>
  unpublish(sql, publication, () => true);

/**
 * Ensures that the publication carries every change of every member. Otherwise throws, with the SQL that would fix it.
 */
export async function publish(sql: Sql, publication: string, members: readonly MemberTable[]): Promise<void> {
  const wanted = new Set(members.map(({ oid }) => oid));
  await unpublish(sql, publication, ({ oid }) => !wanted.has(Number(oid)));
  const statement = await whatIsMissing(sql, publication, members);
  if (statement === undefined) return;
  try {
    await sql.query(statement);
  } catch (error) {
    if (sqlStateOf(error) !== INSUFFICIENT_PRIVILEGE) throw error;
    throw invalid(
      `The cached tables cannot be published: ${reasonOf(error)}. As their owner or a superuser, run "${statement};".`,
    );
  }
}

async function whatIsMissing(
  sql: Sql,
  publication: string,
  members: readonly MemberTable[],
): Promise<string | undefined> {
  const quoted = quoteIdentifier(publication);
  const create = `CREATE PUBLICATION ${quoted}${members.length > 0 ? ` FOR TABLE ${listOf(members)}` : ''}`;
  // These problems are left to the user, because widening a publication may break the updates of another table in it.
  const narrow = (how: string) =>
    invalid(
      `Publication ${quoted} ${how}, so some changes would go unseen. Run "DROP PUBLICATION ${quoted}; ${create};". ` +
        'If something else uses it, give the caches another "schema" instead.',
    );
  // The columns for row filters and column lists exist only from Postgres 15. Reading them through JSON works on 14
  // too.
  const [found] = await sql.query<Record<'complete' | 'viaRoot' | 'filtered' | 'oids', string>>(
    `SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate AS complete, pubviaroot AS "viaRoot",
      EXISTS (SELECT FROM pg_publication_rel r WHERE prpubid = p.oid AND prrelid = ANY ($2::oid[])
        AND coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL) AS filtered,
      to_json(ARRAY(SELECT relid::bigint FROM pg_get_publication_tables(pubname::text))) AS oids
    FROM pg_publication p WHERE pubname = $1`,
    [publication, members.map(({ oid }) => oid)],
  );
  if (!found) return create;
  if (found.complete !== 't') throw narrow('leaves out one of insert, update, delete and truncate');
  if (found.viaRoot === 't') throw narrow('has publish_via_partition_root, which hides the TRUNCATE of a partition');
  if (found.filtered === 't') throw narrow('has a row filter or a column list on a cached table');
  const published = new Set<number>(JSON.parse(found.oids));
  const absent = members.filter(({ oid }) => !published.has(oid));
  return absent.length > 0 ? `ALTER PUBLICATION ${quoted} ADD TABLE ${listOf(absent)}` : undefined;
}
