import { beforeAll, beforeEach, expect, test } from 'vitest';
import { MAX_UNSETTLED } from '../../../packages/stores/src/postgres/rows/change-tracker.ts';
import { useDatabase } from './support.ts';

const { run, begin, externalWrite, open } = useDatabase();
const CACHES = { t: { table: 'items' }, q: { query: 'SELECT sum(n) FROM items', dependsOn: ['items'] } };
const ONE = [{ id: '1' }];
const BUMP = 'UPDATE items SET n = n + 1 WHERE id = 1';

beforeAll(() => run('CREATE TABLE items (id int PRIMARY KEY, n int)'));
beforeEach(() => run('DELETE FROM items; INSERT INTO items VALUES (1, 0), (2, 0)'));

test('a row keeps its version until it is written, and a result until it differs', async () => {
  const { load, isTrusted, rows } = await open(CACHES);
  const [row, result] = [await load('t/1'), await load('q/a')];
  expect(await isTrusted('t/1')).toBe(true);
  expect(await load('t/1', { critical: true })).toBe(row);
  expect(await rows.peek('t/01')).toBe(row);
  await run('UPDATE items SET n = n');
  expect(await rows.peek('t/1')).toMatchObject({ data: row.data, version: 0 });
  expect((await load('t/1', { critical: true })).version).toBeGreaterThan(row.version);
  expect(await load('q/a', { critical: true })).toBe(result);
});

test('a change drops its old key, its new key and the queries, and writes the groups twice', async () => {
  const { get, isTrusted, announce, marker, dropped, written } = await open(CACHES);
  await Promise.all(['t/1', 't/2', 'q/a'].map((key) => get(key)));
  announce(await externalWrite('UPDATE items SET id = 3, n = 5 WHERE id = 1'), [{ id: '1' }, { id: '3' }]);
  expect(dropped).toEqual(['t/1', 't/3', 'q/a']);
  expect(written.splice(0)).toEqual(['t/1', 't/3', 'q']);
  expect([await get('t/1'), await get('t/3'), await get('q/a')]).toEqual([undefined, { id: 3, n: 5 }, [{ sum: '5' }]]);
  expect([await isTrusted('t/2'), await isTrusted('t/3')]).toEqual([true, true]);
  await marker();
  await marker();
  expect(written).toEqual(['t', 'q']);
});

test('a change of any row drops every copy, of missing rows and loads in flight too', async () => {
  const { get, isTrusted, announce, dropped } = await open({ t: CACHES.t });
  await Promise.all([get('t/1'), get('t/9')]);
  const xid = await externalWrite(BUMP);
  const loading = get('t/2');
  announce(xid, undefined);
  expect(dropped.sort()).toEqual(['t/1', 't/2', 't/9']);
  await loading;
  expect(await isTrusted('t/2')).toBe(false);
});

test.each([['t/1'], ['q/a']])('%s is not kept while an announced commit is invisible', async (key) => {
  const { load, isTrusted, announce, marker, dropped, written } = await open(CACHES);
  const { xid, commit } = await begin(BUMP);
  announce(xid, ONE);
  dropped.length = written.length = 0;
  await marker();
  const old = await load(key);
  const seen = { dropped: [...dropped], written: [...written] };
  await commit();
  expect(seen).toEqual({ dropped: [key], written: [] });
  expect((await load(key)).data).not.toBe(old.data);
  expect(await isTrusted(key)).toBe(true);
});

test('a load in flight is dropped when a change that it may have missed becomes visible', async () => {
  const { load, announce, follower, dropped } = await open({ t: CACHES.t });
  announce(await externalWrite(BUMP), ONE);
  dropped.length = 0;
  const loading = load('t/1');
  follower.onVisible({ sees: () => true });
  expect(dropped).toEqual(['t/1']);
  await loading;
});

test('unsettled transactions are settled without a marker once there are many', async () => {
  const { announce, written } = await open({ t: CACHES.t });
  const xid = await externalWrite(BUMP);
  for (let i = 0; i < MAX_UNSETTLED; i++) announce((xid - i) >>> 0, ONE);
  await expect.poll(() => written.at(-1)).toBe('t');
});

test('a row that was read after its change stays when the change is announced', async () => {
  const { load, announce, dropped, written } = await open({ t: CACHES.t });
  const xid = await externalWrite(BUMP);
  await load('t/1');
  announce(xid, ONE);
  expect({ dropped, written }).toEqual({ dropped: [], written: ['t/1'] });
});

test('nothing is trusted unless the stream was followed from before its load', async () => {
  const { load, isTrusted, follower, dropped } = await open(CACHES, { following: false });
  const loading = load('t/1');
  expect(dropped).toEqual(['t/1']);
  follower.setFollowing(true);
  await loading;
  expect([await isTrusted('t/1'), await isTrusted('t/1')]).toEqual([false, true]);
  follower.setFollowing(false);
  follower.setFollowing(true);
  expect(await isTrusted('t/1')).toBe(false);
});

test('a table that has been replaced is not trusted until the stream follows the new one', async () => {
  const create = 'CREATE TABLE swapped (id int PRIMARY KEY); INSERT INTO swapped VALUES (1)';
  await run(create);
  const { isTrusted, follower } = await open({ t: { table: 'swapped' } });
  await run(`DROP TABLE swapped; ${create}`);
  for (let i = 0; i < 3; i++) expect(await isTrusted('t/1')).toBe(false);
  await follower.describe();
  follower.setFollowing(true);
  expect([await isTrusted('t/1'), await isTrusted('t/1')]).toEqual([false, true]);
});

test('without capture a row is trusted until it expires', async () => {
  const { get, follower } = await open({ t: { table: 'items', capture: 'none' } }, { following: false });
  expect(follower.caches).toEqual([]);
  await get('t/1', { assignVersion: () => ({ version: 1, expiresAt: 60_000 }) });
  await run(BUMP);
  expect([await get('t/1'), await get('t/1', { now: 60_000 })]).toMatchObject([{ n: 0 }, { n: 1 }]);
});

test("the node's own commit invalidates nothing, even if announced early, but a later one does", async () => {
  const { commit, isTrusted, announce, marker, dropped, written } = await open({ t: CACHES.t });
  await commit({ 't/1': { n: 1 } }, { beforeCommit: (xid) => announce(xid, ONE) });
  const { xid } = await commit({ 't/1': { n: 2 } });
  await marker();
  announce(xid, ONE);
  await marker();
  expect({ dropped, written }).toEqual({ dropped: [], written: [] });
  expect(await isTrusted('t/1')).toBe(true);
  await commit({ 't/1': { n: 3 } }, { beforeCommit: (own) => announce(own + 1, ONE) });
  expect(await isTrusted('t/1')).toBe(false);
});

test('a commit of unknown outcome leaves nothing trusted that it may have changed', async () => {
  const { get, commit } = await open(CACHES);
  await Promise.all([get('t/1'), get('q/a')]);
  await commit({ 't/1': { n: 7 } }, { isUnknown: true });
  expect([await get('t/1'), await get('q/a')]).toEqual([{ id: 1, n: 7 }, [{ sum: '7' }]]);
});
