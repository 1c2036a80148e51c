import { afterAll, beforeAll, expect, test } from 'vitest';
import { startPostgres, type TestPostgres } from '../server.ts';
import { open, scratchFolder } from './support.ts';

let server: TestPostgres;
beforeAll(async () => {
  server = await startPostgres({ settings: { synchronous_commit: 'off' } });
});
afterAll(() => server.stop());

test('a node lives through a crash of Postgres, which takes back no write, and keeps its lock', async () => {
  const db = await server.createDatabase();
  await db.query('CHECKPOINT');
  const node = await open(db.url);
  await node.set('kv/a', 1, 1);
  await server.halt('immediate');
  await expect(node.get('kv/a')).rejects.toMatchObject({ code: 'STORE_FAILED' });
  await expect(node.confirm()).rejects.toMatchObject({ code: 'STORE_FAILED' });
  await server.start();
  expect(await node.get('kv/a')).toBe(1);
  await node.confirm();
  await node.set('kv/a', 2, 2);
  expect(await db.query("SELECT FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ExclusiveLock'")).toHaveLength(1);
});

test('a start waits for Postgres, and without a standby gives up in the end', async () => {
  const { url } = await server.createDatabase();
  await server.halt();
  const standby = open(url);
  await expect(open(url, { dataDir: scratchFolder(), leaseMs: 100 })).rejects.toThrow(/cannot be used.*ECONNREFUSED/);
  await server.start();
  await (await standby).confirm();
});

test('a commit that waits for a synchronous standby is unknown, and its key unusable until it is settled', async () => {
  const db = await server.createDatabase();
  const node = await open(db.url, { kv: { timeoutMs: 300 } });
  await node.save({ versionCeiling: 100, leaseMs: 0, horizon: 0 });
  await node.set('kv/a', 'old', 1);
  const waitFor = async (names) => {
    await db.query(`ALTER SYSTEM SET synchronous_standby_names = '${names}'`);
    await server.restart();
  };
  await waitFor('absent');
  // The setting takes effect only once the checkpointer has reloaded it.
  await db.query('CHECKPOINT');
  await expect(node.set('kv/a', 'new', 2)).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  for (const blocked of [() => node.get('kv/a'), () => node.set('kv/a', 'newer', 3), () => node.keys('kv')]) {
    await expect(blocked()).rejects.toThrow('yet to tell');
  }
  expect(await node.get('kv/other')).toBeUndefined();
  await waitFor('');
  await expect.poll(() => node.dropped, { timeout: 10_000 }).toEqual([['kv/a', 0, true]]);
  expect(await node.get('kv/a')).toBe('new');
});
