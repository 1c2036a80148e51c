import { expect, test } from 'vitest';
import { RACES } from './races.ts';
import { remove, ScriptedCluster, set } from './scripted.ts';

const writing = (mutation) => (session, done) => session.write([mutation], {}, done);

function outcomesOf(cluster, calls) {
  cluster.until(() => calls.every((results) => results.length > 0));
  return calls.map(([result]) => result.code ?? result.type);
}

test.each(Object.entries(RACES))('%s', (_name, race) => {
  expect(race).not.toThrow();
});

test('one client may have more writes to a key under way than the key keeps receipts', () => {
  const cluster = new ScriptedCluster({ bounds: { keyReceipts: 4 } });
  const calls = Array.from({ length: 20 }, (_, index) =>
    cluster.begin('client-1', writing(set('carts/a', `${index}`))),
  );
  expect(outcomesOf(cluster, calls)).toEqual(calls.map(() => 'written'));
  expect(cluster.get('client-1', 'carts/a')).toBe('19');
});

test('a write does not pass an earlier one that a broken peer link has lost', () => {
  const cluster = new ScriptedCluster();
  const { network, scheduler } = cluster.world;
  const key = cluster.keyAt('l1-1');
  cluster.get('l1-2', key);
  const first = cluster.begin('l1-2', writing(set(key, 'earlier')));
  scheduler.run(0);
  network.break('l1-1', 'l1-2');
  scheduler.run(150);
  const second = cluster.begin('l1-2', writing(set(key, 'later')));
  expect(outcomesOf(cluster, [first, second])).toEqual(['written', 'written']);
  expect(cluster.get('l1-3', key)).toBe('later');
});

test('an L1 timestamps its own writes only once it knows the cluster time', () => {
  const cluster = new ScriptedCluster({ bounds: { keyReceiptLifeMs: 10_000 } });
  const l1 = cluster.world.machine('l1-1');
  l1.crash();
  l1.plan.clockStart = 1e6;
  l1.start();
  expect(cluster.write('l1-1', set('carts/a', 'x')).type).toBe('written');
  expect(cluster.count('stragglers')).toBe(0);
});

test("a write that has waited too long is refused, and does not land on its client's later one", () => {
  const cluster = new ScriptedCluster({ bounds: { keyReceiptLifeMs: 3000, keyReceipts: 1 } });
  const { world } = cluster;
  const key = cluster.keyAt('l1-1');
  world.machine('db').pause();
  world.scheduler.run(world.plan.settings.leaseMs);
  const earlier = cluster.begin('l1-1', writing(set(key, 'earlier')));
  world.scheduler.run(2000);
  const later = cluster.begin('l1-1', writing(set(key, 'later')));
  const other = cluster.begin('l1-2', writing(set(key, 'other')));
  world.machine('db').resume();
  expect(outcomesOf(cluster, [earlier, later, other])[0]).toBe('ABORTED');
  expect(cluster.get('l1-3', key)).not.toBe('earlier');
});

test("a clear that is sent again spares its client's later write", () => {
  const cluster = new ScriptedCluster();
  const { network, scheduler } = cluster.world;
  const key = cluster.keyAt('l1-1');
  network.path('l1-1', 'l1-3').cut = true;
  const calls = [
    cluster.begin('l1-3', (session, done) => session.clear('carts', {}, done)),
    cluster.begin('l1-3', writing(set(key, 'later'))),
  ];
  scheduler.run(300);
  expect(cluster.get('l1-2', key)).toBe('later');
  cluster.world.machine('l1-1').crash(true);
  expect(outcomesOf(cluster, calls)).toEqual(['written', 'written']);
  expect(cluster.get('l1-2', key)).toBe('later');
});

test('a clear removes a key once, although its primary died with the marker', () => {
  const cluster = new ScriptedCluster();
  const { network, scheduler } = cluster.world;
  const key = cluster.keyAt('l1-1');
  network.path('l1-1', 'l1-3').cut = true;
  const clear = cluster.begin('l1-3', (session, done) => session.clear('carts', {}, done));
  scheduler.run(10);
  expect(cluster.get('l1-2', key)).toBeNull();
  cluster.write('l1-2', set(key, 'after'));
  cluster.world.machine('l1-1').crash(true);
  expect(outcomesOf(cluster, [clear])).toEqual(['written']);
  expect(cluster.get('l1-2', key)).toBe('after');
});

test('a paused primary that wakes serves nothing old, and brings no deleted key back', () => {
  const cluster = new ScriptedCluster();
  const key = cluster.keyAt('l1-1');
  cluster.world.machine('l1-1').pause();
  expect(cluster.write('l1-2', remove(key)).type).toBe('written');
  cluster.until(() => cluster.holders(key).join() === 'l1-1');
  cluster.world.machine('l1-1').resume();
  expect(cluster.get('l1-1', key)).toBeNull();
  cluster.quiesce();
  expect(cluster.holders(key)).toEqual([]);
});
