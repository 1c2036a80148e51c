import { expect, test } from 'vitest';
import { remove, ScriptedCluster, set } from './scripted.ts';

const WRITTEN = { type: 'written' };

function callsOf(cluster, work) {
  cluster.quiesce();
  const before = cluster.count('peerCalls');
  work();
  cluster.quiesce();
  return cluster.count('peerCalls') - before;
}

test.each([
  ['l1-1', ['l1-1', 'l1-2']],
  ['l1-2', ['l1-1', 'l1-2']],
  ['l1-3', ['l1-1', 'l1-3']],
])('a write through %s to the primary l1-1 is one call, and leaves copies at %j', (origin, holders) => {
  const cluster = new ScriptedCluster();
  const key = cluster.keyAt('l1-1');
  let waitedMs = 0;
  const calls = callsOf(cluster, () => {
    const start = cluster.world.scheduler.now;
    expect(cluster.write(origin, set(key, 'new'))).toMatchObject(WRITTEN);
    waitedMs = cluster.world.scheduler.now - start;
  });
  expect(calls).toBe(1);
  expect(waitedMs).toBe(2 * cluster.world.plan.latencyMs);
  expect(cluster.holders(key)).toEqual(holders);
});

test('many keys take one call for each other primary, to write and to read', () => {
  const cluster = new ScriptedCluster();
  const keys = Array.from({ length: 60 }, (_, index) => `carts/many${index}`);
  expect(callsOf(cluster, () => cluster.write('l1-1', ...keys.map((key) => set(key, key))))).toBe(2);
  const calls = callsOf(cluster, () => {
    const reads = keys.map((key) => cluster.begin('l1-3', (session, done) => session.read(key, {}, done)));
    cluster.until(() => reads.every((results) => results.length > 0));
    expect(reads.map(([{ entry }]) => entry.data)).toEqual(keys);
  });
  expect(calls).toBe(2);
});

test('a value travels only to an L1 that does not have it', () => {
  const cluster = new ScriptedCluster({ rules: { keepReadsMs: 5000 } });
  const key = cluster.keyAt('l1-1');
  cluster.quiesce();
  const sent = [];
  cluster.world.network.peerTaps.push((step, _from, to, { responses = [] }) => {
    for (const { entry } of responses) if (step === 'send' && entry) sent.push(`${entry.data} to ${to}`);
  });
  for (const at of ['l1-2', 'l1-3', 'l1-3']) expect(cluster.get(at, key)).toBe('first');
  cluster.write('l1-1', set(key, 'second'));
  expect(cluster.get('l1-3', key)).toBe('second');
  expect(sent).toEqual(['first to l1-3', 'second to l1-3']);
});

test('an unchecked read makes no call and may be old, unless it is critical', () => {
  const cluster = new ScriptedCluster({ rules: { keepReadsMs: 5000, unchecked: true } });
  const key = cluster.keyAt('l1-1');
  cluster.get('l1-3', key);
  cluster.write('l1-1', set(key, 'second'));
  expect(callsOf(cluster, () => expect(cluster.get('l1-3', key)).toBe('first'))).toBe(0);
  expect(cluster.get('l1-3', key, true)).toBe('second');
});

test("a client's writes and reads send the database nothing", () => {
  const cluster = new ScriptedCluster();
  const types = new Set();
  cluster.world.scheduler.run(1000);
  cluster.world.network.taps.push((_step, _from, to, { type }) => to === 'db' && types.add(type));
  cluster.write('client-1', set('carts/a', 'one'), set('carts/b', 'two'));
  cluster.write('client-1', remove('carts/b'));
  expect([cluster.get('client-1', 'carts/a'), cluster.get('client-1', 'carts/b')]).toEqual(['one', null]);
  cluster.world.scheduler.run(1000);
  expect([...types]).toEqual(['heartbeat']);
});

test('a full cache refuses writes, keeps what it has, and has room again after a delete', () => {
  const cluster = new ScriptedCluster({ rules: { maxBytes: 50_000 } });
  const value = 'v'.repeat(10_000);
  const results = Array.from({ length: 6 }, (_, index) => cluster.write('client-1', set(`carts/k${index}`, value)));
  const full = results.findIndex(({ type }) => type === 'failure');
  expect(results[full]).toMatchObject({ code: 'OVERLOADED', message: expect.stringContaining('no room') });
  expect(cluster.get('client-1', `carts/k${full}`)).toBeNull();
  for (let index = 0; index < full; index++) expect(cluster.get('client-1', `carts/k${index}`)).toBe(value);
  expect(cluster.write('client-1', remove('carts/k0'))).toMatchObject(WRITTEN);
  expect(cluster.write('client-1', set(`carts/k${full}`, value))).toMatchObject(WRITTEN);
});

test.each([
  ['transactions', (session, done) => session.transact([set('carts/a', 'x')], [], {}, done)],
  [
    'group',
    (session, done) => session.write([{ ...set('carts/a', 'x'), tags: { group: 'g', dependsOn: [] } }], {}, done),
  ],
  ['dependsOn', (session, done) => session.requestLoadLease('carts/a', { dependsOn: ['g'] }, done)],
  ['another kind of cache', (session, done) => session.write([set('carts/a', 'x'), set('default/a', 'x')], {}, done)],
  [
    'ifVersion',
    (session, done) => session.write([{ ...set('carts/a', 'x'), ifVersion: 0 }, set('carts/b', 'x')], {}, done),
  ],
])('a scattered cache refuses %s by name, and writes nothing', (what, call) => {
  const cluster = new ScriptedCluster();
  expect(cluster.call('client-1', call)).toMatchObject({ code: 'INVALID', message: expect.stringContaining(what) });
  expect(cluster.get('client-1', 'carts/a')).toBeNull();
});

test("a write's own ttl comes before the cache's", () => {
  const cluster = new ScriptedCluster({ rules: { ttlMs: 5000 } });
  cluster.write('client-1', set('carts/long', 'x'), { ...set('carts/short', 'x'), ttlMs: 1000 });
  cluster.world.scheduler.run(1100);
  expect([cluster.get('client-1', 'carts/long'), cluster.get('client-1', 'carts/short')]).toEqual(['x', null]);
  cluster.world.scheduler.run(4000);
  expect(cluster.get('client-1', 'carts/long')).toBeNull();
});
