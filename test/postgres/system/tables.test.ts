import { randomBytes, randomUUID } from 'node:crypto';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import {
  CHAIN,
  eventually,
  expiryDeadline,
  freshKey,
  PATIENT,
  until,
  untilTime,
  useCluster,
} from '../../support/index.ts';
import { sharedPostgres } from '../server.ts';
import { freshId, holdNear, splitProxy } from './support.ts';

const UNWATCHED_TTL_MS = 1500;

const db = await sharedPostgres().createDatabase();
await db.query(`
  CREATE TABLE items (id int PRIMARY KEY, name text NOT NULL, stock int NOT NULL DEFAULT 0 CONSTRAINT in_stock CHECK (stock >= 0));
  CREATE TABLE pages (slug text PRIMARY KEY, views int NOT NULL DEFAULT 0, body text);
  ALTER TABLE pages ALTER body SET STORAGE EXTERNAL;
  CREATE TABLE tokens (id uuid PRIMARY KEY, owner text);
  CREATE TABLE prices (item bigint, region text, cents int, PRIMARY KEY (item, region));
  CREATE TABLE "Odd ""table""" ("the key" text PRIMARY KEY, "select" text);
  CREATE TABLE scratch (id int PRIMARY KEY);
  CREATE TABLE unwatched (id int PRIMARY KEY, name text)`);
const proxy = await splitProxy(db);
afterAll(() => proxy.close());

const postgres = { store: 'postgres', url: proxy.url };
// With these timings the stream never lapses, so only its announcements can make a read fresh.
const cluster = useCluster({
  nodes: { ...CHAIN, 'l2-2': { parent: 'l1-1' } },
  timings: PATIENT,
  file: {
    caches: {
      items: { ...postgres, table: 'public.items', key: 'id', timeout: '30s' },
      pages: { ...postgres, table: 'pages', timeout: '30s' },
      tokens: { ...postgres, table: 'tokens' },
      prices: { ...postgres, table: 'prices', key: ['item', 'region'] },
      odd: { ...postgres, table: '"Odd ""table"""' },
      scratch: { ...postgres, table: 'scratch' },
      unwatched: { ...postgres, table: 'unwatched', capture: 'none', ttl: `${UNWATCHED_TTL_MS}ms` },
      offers: {
        ...postgres,
        query: 'SELECT name, cents FROM items JOIN prices ON item = id WHERE id = $1 AND region = $2',
        dependsOn: ['items', 'prices'],
      },
      notes: postgres,
    },
  },
});

async function open(name, l2 = 'l2-1') {
  const client = await cluster.connect(l2);
  return { client, cache: client.cache(name) };
}

async function addItem(stock = 1) {
  const id = freshId();
  await db.query(`INSERT INTO items VALUES ($1, 'lamp', $2)`, [id, stock]);
  return String(id);
}

async function session() {
  const connection = await db.connect();
  onTestFinished(() => connection.end());
  return connection;
}

const setStock = (id, stock, via = db) => via.query('UPDATE items SET stock = $2 WHERE id = $1', [id, stock]);
const stockInSql = async (id) => (await db.query('SELECT stock FROM items WHERE id = $1', [id]))[0]?.stock;
const item = (id, stock) => ({ id: Number(id), name: 'lamp', stock });
const someoneWaitsForALock = async () =>
  (await db.query(`SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`))
    .length > 0;

describe('changes made in SQL', () => {
  test('after a commit and a sync, the near cache has no old row: insert, update, change of key and delete', async () => {
    const { client, cache } = await open('items');
    const [id, moved] = [String(freshId()), String(freshId())];
    const expectAfterSync = async (...rows) => {
      await client.sync();
      expect(await cache.getMany([id, moved])).toEqual(rows);
    };
    await expectAfterSync(undefined, undefined);
    await db.query(`INSERT INTO items VALUES ($1, 'lamp', 0)`, [id]);
    await expectAfterSync(item(id, 0), undefined);
    for (let stock = 1; stock <= 20; stock++) {
      await holdNear(cache, id);
      await setStock(id, stock);
      await expectAfterSync(item(id, stock), undefined);
    }
    await db.query('UPDATE items SET id = $2 WHERE id = $1', [id, moved]);
    await expectAfterSync(undefined, item(moved, 20));
    await db.query('DELETE FROM items WHERE id = $1', [moved]);
    await expectAfterSync(undefined, undefined);
  });

  test('a change arrives with no sync too, and leaves the copies of other rows', async () => {
    const { client, cache } = await open('items');
    const [changed, untouched] = [await addItem(), await addItem()];
    await client.sync();
    await holdNear(cache, changed);
    await holdNear(cache, untouched);
    await setStock(changed, 2);
    await eventually(async () => expect(await cache.get(changed)).toEqual(item(changed, 2)));
    expect(await cache.getEntry(untouched)).toMatchObject({ source: 'near' });
  });

  test('transactions that commit in another order than they began both invalidate', async () => {
    const { client, cache } = await open('items');
    const ids = [await addItem(), await addItem()];
    const sessions = [await session(), await session()];
    for (const index of [0, 1]) {
      await sessions[index].query('BEGIN');
      await setStock(ids[index], 2, sessions[index]);
    }
    for (const index of [1, 0]) {
      await client.sync();
      expect((await holdNear(cache, ids[index])).value.stock).toBe(1);
      await sessions[index].query('COMMIT');
      await client.sync();
      expect(await cache.get(ids[index])).toEqual(item(ids[index], 2));
    }
  });

  test('after TRUNCATE every tier reports the rows missing', async () => {
    const { client, cache } = await open('scratch');
    await db.query('INSERT INTO scratch VALUES (1), (2)');
    await client.sync();
    for (const key of ['1', '2']) await holdNear(cache, key);
    await db.query('TRUNCATE scratch');
    await client.sync();
    for (const id of ['db', 'l1-1', 'l2-1']) {
      expect((await cluster.node(id).copy('1', 'scratch'))?.value, id).toBeUndefined();
    }
    expect(await cache.getMany(['1', '2'])).toEqual([undefined, undefined]);
  });

  test('a large row reads back whole after an update that leaves its large column alone', async () => {
    const { client, cache } = await open('pages');
    const [slug, body] = [freshKey(), randomBytes(100_000).toString('hex')];
    await db.query('INSERT INTO pages VALUES ($1, 0, $2)', [slug, body]);
    await holdNear(cache, slug);
    await db.query('UPDATE pages SET views = 1 WHERE slug = $1', [slug]);
    await client.sync();
    expect(await cache.get(slug)).toEqual({ slug, views: 1, body });
  });

  test('a change to any table that a query depends on invalidates its result', async () => {
    const { client, cache } = await open('offers');
    const id = await addItem();
    const key = `[${id},"eu"]`;
    const changes = [
      [`INSERT INTO prices VALUES (${id}, 'eu', 100)`, [{ name: 'lamp', cents: 100 }]],
      [`UPDATE items SET name = 'desk' WHERE id = ${id}`, [{ name: 'desk', cents: 100 }]],
      [`DELETE FROM prices WHERE item = ${id}`, []],
    ];
    for (const [statement, rows] of changes) {
      await client.sync();
      await holdNear(cache, key);
      await db.query(statement);
      await client.sync();
      expect(await cache.get(key)).toEqual(rows);
    }
  });

  test("a change removes another cache's entries that depend on the table's cache", async () => {
    const { client, cache } = await open('default');
    const [id, key] = [await addItem(), freshKey()];
    await client.sync();
    await cache.set(key, 'rendered', { dependsOn: ['items'] });
    await holdNear(cache, key);
    await setStock(id, 2);
    await client.sync();
    expect(await cache.get(key)).toBeUndefined();
  });

  test('with capture: none, a row and the lack of one are both kept no longer than the ttl', async () => {
    const { cache } = await open('unwatched');
    await db.query(`INSERT INTO unwatched VALUES (1, 'old')`);
    await holdNear(cache, 1);
    expect(await cache.get('2')).toBeUndefined();
    await db.query(`UPDATE unwatched SET name = 'new'; INSERT INTO unwatched VALUES (2, 'added')`);
    await untilTime(expiryDeadline(UNWATCHED_TTL_MS));
    expect(await cache.getMany(['1', '2'])).toEqual([
      { id: 1, name: 'new' },
      { id: 2, name: 'added' },
    ]);
    expect(await db.query(`SELECT FROM pg_publication_tables WHERE tablename = 'unwatched'`)).toEqual([]);
  });
});

describe('reads', () => {
  test('concurrent misses from many clients are one query', async () => {
    const slug = randomUUID();
    await db.query('INSERT INTO pages (slug) VALUES ($1)', [slug]);
    const readers = await Promise.all(['l2-1', 'l2-1', 'l2-2', 'l2-2'].map((l2) => open('pages', l2)));
    await readers[0].client.sync();
    const blocker = await session();
    await blocker.query('BEGIN; LOCK pages');
    const reads = readers.flatMap(({ cache }) => Array.from({ length: 10 }, () => cache.get(slug)));
    await until('the query waits', someoneWaitsForALock);
    // Links keep their order, so each miss has gone as far as it will by the time that this is answered.
    await Promise.all(readers.map(({ client }) => client.cache().get(freshKey(), { critical: true })));
    await blocker.query('ROLLBACK');
    expect(await Promise.all(reads)).toEqual(Array(40).fill({ slug, views: 0, body: null }));
    expect(proxy.timesSent(slug)).toBe(1);
  });

  const uuid = randomUUID();
  test.each([
    ['items', ['9001', '09001', '+9001'], 'name', { id: 9001, stock: 0 }],
    ['tokens', [uuid, uuid.toUpperCase(), uuid.replaceAll('-', '')], 'owner', { id: uuid }],
    ['prices', ['[9001,"eu"]', '[ 9001, "eu" ]', '["09001","eu"]'], 'cents', { region: 'eu' }],
  ])('every form of a key of %s is the same row', async (name, keyForms, column, rest) => {
    const [writer, reader] = [await open(name), await open(name, 'l2-2')];
    for (const [round, keyForm] of keyForms.entries()) {
      const value = column === 'cents' ? round : `name ${round}`;
      await writer.cache.set(keyForm, { ...rest, [column]: value }, { critical: true });
      for (const { cache } of [writer, reader]) {
        for (const key of keyForms) expect((await cache.get(key))[column], key).toBe(value);
      }
    }
    await db.query(`UPDATE ${name} SET ${column} = '77'`);
    await reader.client.sync();
    for (const key of keyForms) expect(String((await reader.cache.get(key))[column]), key).toBe('77');
  });

  test('a key that its column cannot hold is refused, and the node goes on', async () => {
    const { cache } = await open('items');
    await expect(cache.get('lamp')).rejects.toMatchObject({ code: 'INVALID' });
    await expect(cache.get('99999999999')).rejects.toMatchObject({ code: 'INVALID' });
    expect(await cache.has(await addItem())).toBe(true);
  });
});

describe('writes', () => {
  test('set upserts and delete deletes, whatever is in the names, keys and values', async () => {
    const { cache } = await open('odd');
    const key = `O'Brien"; -- \\ $1`;
    for (const select of ["it's", '$2 \\ "']) {
      await cache.set(key, { select });
      expect(await db.query('TABLE "Odd ""table"""')).toEqual([{ 'the key': key, select }]);
      expect(await cache.get(key)).toEqual({ 'the key': key, select });
    }
    await cache.delete(key);
    expect(await db.query('TABLE "Odd ""table"""')).toEqual([]);
    expect(await cache.get(key)).toBeUndefined();
  });

  test("a constraint's reason reaches the caller, and reads match Postgres, not the attempt", async () => {
    const { cache } = await open('items');
    const id = await addItem();
    await holdNear(cache, id);
    for (const critical of [false, true]) {
      await expect(cache.set(id, item(id, -1), { critical })).rejects.toMatchObject({
        code: 'STORE_FAILED',
        message: expect.stringContaining('in_stock'),
      });
      expect(await cache.get(id)).toEqual(item(id, 1));
    }
  });

  test('clear drops copies, and never rows', async () => {
    const { client, cache } = await open('items');
    const id = await addItem();
    await client.sync();
    await holdNear(cache, id);
    await cache.clear();
    expect(await stockInSql(id)).toBe(1);
    expect(await cache.getEntry(id)).toMatchObject({ value: item(id, 1), source: 'database' });
  });

  test('ifVersion does not overwrite an SQL write that the stream has yet to announce', async () => {
    const { client, cache } = await open('items');
    const id = await addItem();
    await client.sync();
    const { version } = await holdNear(cache, id);
    proxy.replication.hold();
    onTestFinished(() => proxy.replication.restore());
    await setStock(id, 5);
    await expect(cache.set(id, item(id, 2), { ifVersion: version })).rejects.toMatchObject({ code: 'CONFLICT' });
    expect(await stockInSql(id)).toBe(5);

    const seen = await cache.getEntry(id, { critical: true });
    expect(seen.value.stock).toBe(5);
    proxy.replication.restore();
    await client.sync();
    await cache.set(id, item(id, 6), { ifVersion: (await cache.getEntry(id)).version });
    expect(await stockInSql(id)).toBe(6);
  });

  test('ifVersion waits for an open SQL transaction on the row, and then loses to it', async () => {
    const { client, cache } = await open('items');
    const id = await addItem();
    await client.sync();
    const { version } = await cache.getEntry(id);
    const rival = await session();
    await rival.query('BEGIN');
    await setStock(id, 5, rival);
    const write = cache.set(id, item(id, 2), { ifVersion: version }).catch((error) => error);
    await until('the write waits', someoneWaitsForALock);
    await rival.query('COMMIT');
    expect(await write).toMatchObject({ code: 'CONFLICT' });
    expect(await stockInSql(id)).toBe(5);
  });

  test('a serializable transaction fails if SQL has changed a row that it only read', async () => {
    const { client } = await open('items');
    const [read, written] = [await addItem(), await addItem()];
    await client.sync();
    const tx = client.begin({ isolation: 'serializable' });
    await tx.cache('items').get(read);
    await tx.cache('items').set(written, item(written, 2));
    proxy.replication.hold();
    onTestFinished(() => proxy.replication.restore());
    await setStock(read, 5);
    await expect(tx.commit()).rejects.toMatchObject({ code: 'CONFLICT' });
    expect(await stockInSql(written)).toBe(1);
  });

  test('a transaction over a table and a key-value cache applies whole or not at all', async () => {
    const { client, cache: notes } = await open('notes');
    const [id, key] = [await addItem(), freshKey()];
    const sell = (stock) =>
      client.transaction(async (tx) => {
        await tx.cache('notes').set(key, 'sold');
        await tx.cache('items').set(id, item(id, stock));
      });
    await expect(sell(-1)).rejects.toThrow('in_stock');
    expect([await notes.get(key, { critical: true }), await stockInSql(id)]).toEqual([undefined, 1]);
    await sell(0);
    expect([await notes.get(key), await stockInSql(id)]).toEqual(['sold', 0]);
  });

  test('increments through the tree and in SQL, all at once, lose none', async () => {
    const { client } = await open('items');
    const id = await addItem(0);
    const increment = async (tx) => {
      const row = await tx.cache('items').get(id);
      await tx.cache('items').set(id, { ...row, stock: row.stock + 1 });
    };
    const throughTree = () =>
      client.transaction(increment, { isolation: 'serializable' }).catch((error) => {
        if (error.code !== 'CONFLICT') throw error;
        return throughTree();
      });
    const inSql = () => db.query('UPDATE items SET stock = stock + 1 WHERE id = $1', [id]);
    await Promise.all(
      [throughTree, throughTree, inSql].map(async (step) => {
        for (let count = 0; count < 20; count++) await step();
      }),
    );
    expect(await stockInSql(id)).toBe(60);
  });
});

test('all that the product keeps is in its own schema', async () => {
  const schemas = await db.query(`
    SELECT schemaname AS name, count(*)::int AS tables FROM pg_stat_user_tables GROUP BY 1 ORDER BY 1`);
  expect(schemas).toEqual([
    { name: 'public', tables: 7 },
    { name: 'tiercache', tables: expect.any(Number) },
  ]);
});
