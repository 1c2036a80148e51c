import { afterAll, expect, onTestFinished, test } from 'vitest';
import { BRISK, CHAIN, eventually, freshKey, track, until, untilTime, useCluster } from '../../support/index.ts';
import { startPostgres } from '../server.ts';
import { freshId, holdNear, slotsOf, splitProxy } from './support.ts';

/** The stated bound for a write made in SQL. */
const BOUND_MS = BRISK.suspectAfter + BRISK.lease;

// No such standby exists, so a session that turns synchronous_commit on waits in its commit until it is cancelled.
const server = await startPostgres({ settings: { synchronous_standby_names: 'absent', synchronous_commit: 'local' } });
const db = await server.createDatabase();
await db.query('CREATE TABLE items (id int PRIMARY KEY, stock int); CREATE TABLE busy (filler text)');
const proxy = await splitProxy(db);
afterAll(() => {
  proxy.close();
  return server.stop();
});

const postgres = { store: 'postgres', url: proxy.url };
const cluster = useCluster({
  nodes: CHAIN,
  file: {
    caches: {
      items: { ...postgres, table: 'items' },
      stock: { ...postgres, query: 'SELECT stock FROM items WHERE id = $1', dependsOn: ['items'] },
      notes: postgres,
    },
  },
});

/** A client whose near cache holds a new row, and the result of a query for it, with a stock of 1. */
async function holdItem() {
  const id = String(freshId());
  await db.query('INSERT INTO items VALUES ($1, 1)', [id]);
  const client = await cluster.connect('l2-1');
  const [items, query] = [client.cache('items'), client.cache('stock')];
  const hold = () => Promise.all([holdNear(items, id), holdNear(query, id)]);
  await eventually(() => client.sync());
  await hold();
  return {
    id,
    client,
    items,
    hold,
    setStock: (stock, via = db) => via.query('UPDATE items SET stock = $2 WHERE id = $1', [id, stock]),
    expectStock: async (stock) =>
      expect([(await items.get(id)).stock, await query.get(id)]).toEqual([stock, [{ stock }]]),
  };
}

function silenceStream() {
  proxy.replication.hold();
  onTestFinished(() => proxy.replication.restore());
}

test('when the stream dies silently, reads go to Postgres within the bound, and other caches keep their copies', async () => {
  const { id, client, items, hold, setStock, expectStock } = await holdItem();
  const key = freshKey();
  const others = [client.cache('default'), client.cache('notes')];
  for (const other of others) await other.set(key, 'kept');

  silenceStream();
  await setStock(2);
  await untilTime(performance.now() + BOUND_MS);
  await expectStock(2);
  for (const stock of [3, 4]) {
    await setStock(stock);
    await expectStock(stock);
  }
  expect(await items.getEntry(id)).toMatchObject({ source: 'database' });
  for (const other of others) expect((await holdNear(other, key)).value).toBe('kept');
  expect(await cluster.node('db').measure('feedsLapsed')).toBe(1);

  proxy.replication.restore();
  await hold();
  await setStock(5);
  await client.sync();
  await expectStock(5);
});

test('a sync that is called as the stream dies still makes the next read fresh', async () => {
  const { client, setStock, expectStock } = await holdItem();
  silenceStream();
  await setStock(2);
  await client.sync();
  await expectStock(2);
});

test('a change made while the stream is cut is not lost when a new stream starts', async () => {
  const { hold, setStock, expectStock } = await holdItem();
  const { connections } = proxy.replication;
  proxy.replication.cut();
  onTestFinished(() => proxy.replication.restore());
  await setStock(2);
  await until('the node has dialled again', () => proxy.replication.connections > connections);
  proxy.replication.restore();
  await eventually(() => expectStock(2));
  await hold();
  await expectStock(2);
});

test('a load is not kept if the stream has announced a commit that it could not yet see', async () => {
  const { client, hold, setStock, expectStock } = await holdItem();
  const writer = await db.connect();
  const release = () => db.query(`SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`);
  onTestFinished(() => release().then(() => writer.end()));
  const announced = await cluster.node('db').measure('outsideWrites');
  await writer.query('SET synchronous_commit = on');
  const commit = track(setStock(2, writer));
  await until('the commit is announced', async () => (await cluster.node('db').measure('outsideWrites')) > announced);
  await client.sync();
  await expectStock(1);
  await expectStock(1);
  expect(commit.settled).toBe(false);

  await release();
  await commit.promise;
  await expectStock(2);
  await hold();
  await expectStock(2);
});

test('when Postgres drops every connection, the node lives, and reads and writes resume', async () => {
  const { id, client, items, hold, setStock, expectStock } = await holdItem();
  await db.query(`
    SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`);
  await setStock(2);
  await client.sync();
  await expectStock(2);
  await items.set(id, { stock: 3 }, { critical: true });
  await hold();
  await expectStock(3);
});

test.each(['fast', 'immediate'])('through a shutdown of Postgres (%s), only its own caches fail', async (mode) => {
  const { id, client, items, hold, setStock, expectStock } = await holdItem();
  const key = freshKey();
  await client.cache('notes').set(key, 'durable');
  onTestFinished(() => server.start());
  await server.halt(mode);
  await untilTime(performance.now() + BOUND_MS);
  await expect(items.get(id, { timeout: 1000 })).rejects.toMatchObject({
    code: expect.stringMatching(/^(STORE_FAILED|UNAVAILABLE)$/),
  });
  await client.cache().set(key, 'embedded', { critical: true });
  await holdNear(client.cache(), key);

  await server.start();
  await setStock(2);
  await client.sync();
  await eventually(() => items.get(id));
  await expectStock(2);
  await hold();
  expect(await client.cache('notes').get(key, { critical: true })).toBe('durable');
});

test('the slot advances while only other tables and other databases are busy', async () => {
  await holdItem();
  const fill = `INSERT INTO busy SELECT repeat('x', 100) FROM generate_series(1, 10000)`;
  await db.query(fill);
  await (await server.createDatabase()).query(`CREATE TABLE busy (filler text); ${fill}`);
  const [{ lsn }] = await db.query('SELECT pg_current_wal_lsn() AS lsn');
  await eventually(async () => {
    // A slot lets go of the log only up to a record of the running transactions, which a checkpoint writes.
    await db.query('CHECKPOINT');
    expect(await db.query('SELECT restart_lsn >= $1 AS past FROM pg_replication_slots', [lsn])).toEqual([
      { past: true },
    ]);
  });
});

test('a killed node leaves no slot, and its next incarnation serves nothing that changed meanwhile', async () => {
  const { id, client, items, setStock, expectStock } = await holdItem();
  const key = freshKey();
  await client.cache('notes').set(key, 'durable');
  const { version } = await items.getEntry(id);
  expect(await slotsOf(db)).toHaveLength(1);
  await cluster.node('db').kill();
  await eventually(async () => expect(await slotsOf(db)).toEqual([]));

  await setStock(2);
  await cluster.heal();
  await client.sync();
  await expectStock(2);
  expect((await items.getEntry(id)).version).toBeGreaterThan(version);
  expect(await client.cache('notes').get(key, { critical: true })).toBe('durable');
});
