import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { TestCluster, text } from '../test-cluster.ts';

const eventually = (assertions) => vi.waitFor(assertions, { timeout: 20_000, interval: 20 });

let cluster;

beforeAll(async () => {
  const settings = { leaseMs: 1000, heartbeatMs: 100, suspectAfterMs: 500, recovery: 'revalidate' };
  cluster = await TestCluster.prepare({ settings });
  await cluster.startAll();
});
afterAll(() => cluster.dispose());

test.each(['l1-1', 'l2-1', 'client-1'])('%s in crash mode is silent and empty, and recovers afresh', async (id) => {
  const [cache, admin] = [cluster.cache(id), cluster.admin(id)];
  await cache.write(text(id, 'kept'));
  await admin.crash();

  expect(await admin.status()).toMatchObject({ crashed: true, serving: false });
  expect(await cluster.entries(id)).toEqual([]);
  await expect(cache.write(text(id, 'lost'), { timeoutMs: 200 })).rejects.toThrow(/did not answer in time/);

  expect(await admin.recover()).toEqual({ wasCrashed: true });
  expect(await cache.read(`default/${id}`)).toMatchObject({ entry: { data: 'kept' } });
});

test('the database crashes at a named message, reopens its store by itself, and then takes the retry', async () => {
  const [cache, admin] = [cluster.cache('l1-1'), cluster.admin('db')];
  await admin.crash({ on: 'crit-write', recoverAfterMs: 200 });
  await cache.write(text('before', 'a'));
  expect(await admin.status()).toMatchObject({ crashed: false, faults: ['crash at the next crit-write'] });

  await cache.write(text('after', 'b'), { critical: true });
  expect(cluster.lines).toContainEqual(expect.stringMatching(/db .* entered crash mode at a crit-write/));
  expect(await cluster.entries('db', { keys: ['before', 'after'] })).toHaveLength(2);
});

test('with the database crashed, a read can ask for a stale copy', async () => {
  const [cache, admin] = [cluster.cache('l1-1'), cluster.admin('db')];
  await cache.write(text('stale', 'v'));
  await admin.crash();
  await expect(cluster.entries('db')).rejects.toThrow(/crash mode/);
  await eventually(async () => {
    expect(await cache.read('default/stale', { staleIfError: true })).toMatchObject({ stale: true });
  });
  await admin.recover();
});

test('a delay holds a call until recovery clears it', async () => {
  const [cache, admin] = [cluster.cache('l1-1'), cluster.admin('l1-1')];
  await admin.delay(60_000, { on: 'write' });
  const written = cache.write(text('delayed', 'v'));
  await eventually(async () => expect((await admin.status()).faults).toEqual([]));
  expect((await cache.read('default/delayed', { critical: true })).entry.kind).toBe('missing');

  expect(await admin.recover()).toEqual({ wasCrashed: false });
  expect((await written).version).toBeGreaterThan(0);
});

test('a fault that could never happen is refused', async () => {
  const admin = cluster.admin('db');
  const listing = { code: 'INVALID', message: expect.stringContaining('crit-read, write, crit-write') };
  await expect(admin.crash({ on: 'raed' })).rejects.toMatchObject(listing);
  await expect(admin.delay(5, { on: 'revoke' })).rejects.toMatchObject(listing);
  await expect(admin.delay(Number.NaN)).rejects.toMatchObject({ code: 'INVALID' });
});
