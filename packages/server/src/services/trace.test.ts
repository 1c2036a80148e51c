import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { TestCluster, text } from '../test-cluster.ts';

let cluster: TestCluster;

beforeAll(async () => {
  cluster = await TestCluster.prepare();
  await cluster.startAll();
}, 30_000);
afterAll(() => cluster.dispose());

async function traced(id, key, work) {
  const trace = await cluster.admin(id).trace(key);
  await work();
  return trace.stop();
}

const hops = (events) => events.map(({ from, to, type }) => `${from} > ${to} ${type}`);

test("a client node shows its caller's hops around its own, and nothing of other keys", async () => {
  const cache = cluster.cache('client-1');
  const before = Date.now();
  const events = await traced('client-1', 'a', async () => {
    await Promise.all([cache.read('default/other'), cache.read('default/a'), cache.write(text('another', 'x'))]);
    await cache.read('default/a');
  });
  expect(hops(events)).toEqual([
    '(caller) > client-1 read',
    'client-1 > l2-1 read',
    'l2-1 > client-1 value',
    'client-1 > (caller) value',
    '(caller) > client-1 read',
    'client-1 > (caller) value',
  ]);
  expect(events.at(-1).details).toContain('from=client');
  expect(Math.abs(events[0].time - before)).toBeLessThan(60_000);
});

test('a CritWrite shows its revokes and their acknowledgements', async () => {
  const cache = cluster.cache('client-1');
  await cache.read('default/b');
  const events = await traced('l1-1', 'b', () => cache.write(text('b', 'new'), { critical: true }));
  expect(hops(events.filter(({ type }) => type !== 'update'))).toEqual([
    'l2-1 > l1-1 crit-write',
    'l1-1 > db crit-write',
    'db > l1-1 revoke',
    'l1-1 > l2-1 revoke',
    'l2-1 > l1-1 ack',
    'l1-1 > db ack',
    'db > l1-1 written',
    'l1-1 > l2-1 written',
  ]);
});

test('a bad key or cache is refused', async () => {
  const admin = cluster.admin('l2-1');
  await expect(admin.trace('')).rejects.toMatchObject({ code: 'INVALID' });
  await expect(admin.trace('a', { cache: 'nope' })).rejects.toMatchObject({ code: 'UNKNOWN_CACHE' });
});

test('a node has at most 16 traces, and one that ends makes room', async () => {
  const admin = cluster.admin('db');
  const traces = await Promise.all(Array.from({ length: 16 }, () => admin.trace('c')));
  await expect(admin.trace('c')).rejects.toMatchObject({ code: 'OVERLOADED' });
  await Promise.all(traces.map((trace) => trace.stop()));
  await (await vi.waitFor(() => admin.trace('c'), 10_000)).stop();
});

test('a trace does not hold up a node that stops', async () => {
  const trace = await cluster.admin('client-1').trace('d');
  await cluster.stop('client-1');
  await expect(trace.stop()).rejects.toMatchObject({ code: 'UNAVAILABLE', message: expect.stringMatching(/shutting/) });
});
