import { expect, test } from 'vitest';
import { ScriptedCluster, set } from './scripted.ts';

test('a clear goes through a few keys at a time, and other requests pass it', () => {
  const cluster = new ScriptedCluster({ bounds: { chunkKeys: 5 } });
  const keys = Array.from({ length: 400 }, (_, i) => `carts/${i}`);
  cluster.write('l1-1', ...keys.map((key) => set(key, 'old')));
  cluster.quiesce();
  const live = () => keys.filter((key) => cluster.holders(key).some((id) => isLive(cluster, id, key)));

  const cleared = cluster.begin('l1-1', (session, done) => session.clear('carts', {}, done));
  cluster.world.scheduler.run(10);
  expect(live().length).toBeGreaterThan(200);
  expect(cluster.get('l1-2', live()[0])).toBe('old');
  cluster.until(() => cleared.length > 0);
  expect(cleared).toMatchObject([{ type: 'written' }]);
  expect(live()).toEqual([]);
});

test.each([50, 800])('a clear of one segment of %i keys removes at most two chunks in any turn', (count) => {
  const cluster = new ScriptedCluster({ bounds: { chunkKeys: 5, segments: 1 } });
  const keys = Array.from({ length: count }, (_, i) => `carts/${i}`);
  cluster.write('l1-1', ...keys.map((key) => set(key, 'old')));
  cluster.quiesce();
  const tombstones = new Map();
  let most = 0;
  cluster.world.onStep.push(({ process: { id } }) => {
    const now = cluster.world.machine(id).scattered?.tables().scatteredTombstones ?? 0;
    most = Math.max(most, now - (tombstones.get(id) ?? 0));
    tombstones.set(id, now);
  });

  const cleared = cluster.call('client-1', (session, done) => session.clear('carts', {}, done));
  expect(cleared).toMatchObject({ type: 'written' });
  expect(most).toBe(10);
  // The clear marker counts as a tombstone too.
  expect([...tombstones.values()].filter((each) => each > 0)).toEqual([count + 1, count + 1]);
});

test('a clear waits for its requester to confirm the tombstones', () => {
  const cluster = new ScriptedCluster({ bounds: { chunkKeys: 5 } });
  const keys = Array.from({ length: 400 }, (_, i) => `carts/${i}`);
  cluster.write('l1-1', ...keys.map((key) => set(key, 'old')));
  cluster.quiesce();
  const live = () => keys.filter((key) => cluster.holders(key).includes('l1-2') && isLive(cluster, 'l1-2', key));

  const cleared = cluster.begin('l1-1', (session, done) => session.clear('carts', {}, done));
  cluster.world.scheduler.run(1.5);
  cluster.world.machine('l1-1').pause();
  cluster.world.scheduler.run(600);
  expect(live().length).toBeGreaterThan(20);
  cluster.world.machine('l1-1').resume();
  cluster.until(() => cleared.length > 0);
  expect(cleared).toMatchObject([{ type: 'written' }]);
  expect(live()).toEqual([]);
});

test('a clear does not wait for what other members have yet to confirm', () => {
  const cluster = new ScriptedCluster({ bounds: { chunkKeys: 5 } });
  cluster.write('l1-3', ...Array.from({ length: 400 }, (_, i) => set(`carts/${i}`, 'old')));
  cluster.quiesce();
  cluster.world.network.path('l1-2', 'l1-3').cut = true;
  cluster.world.network.path('l1-3', 'l1-2').cut = true;
  expect(cluster.call('l1-1', (session, done) => session.clear('carts', {}, done))).toMatchObject({ type: 'written' });
});

test('two L1s that stall together for longer than a lease lose nothing', () => {
  const cluster = new ScriptedCluster();
  const key = cluster.keyAt('l1-1');
  cluster.world.scheduler.run(10_000);
  const stalled = cluster.holders(key).map((id) => cluster.world.machine(id));
  for (const machine of stalled) machine.pause();
  cluster.world.scheduler.run(2 * cluster.world.plan.settings.leaseMs);
  for (const machine of stalled) machine.resume();
  cluster.settle();
  expect(cluster.get('l1-3', key)).toBe('first');
  expect(cluster.count('possibleLosses')).toBe(0);
});

test('an L1 whose cluster file lacks a scattered cache is told so, and is not admitted', () => {
  const { world } = new ScriptedCluster();
  const reasons = [];
  const link = { send() {}, close: (reason) => reasons.push(reason), backlog: 0 };
  const joinRequest = { address: 'l1-4', weight: 1, incarnation: 'new', view: 0, scattered: [] };
  const database = world.database.incarnation.core;
  database.accept(link).onMessage({ type: 'hello', protocol: 1, id: 'l1-4', role: 'l1', keeps: true, joinRequest });
  world.scheduler.run(500);
  expect(reasons).toEqual([expect.stringContaining('lacks the scattered cache "carts"')]);
  expect(database.status().view.members).toHaveLength(3);
});

function isLive({ world }, id, key) {
  const copy = world.machine(id).scattered.copy(key);
  return copy.primary && copy.entry.kind !== 'missing';
}
