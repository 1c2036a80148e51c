import { expect, test } from 'vitest';
import { ScriptedCluster, set } from './scripted.ts';

const KEY = 'carts/k';

/** A cluster that holds one entry with this TTL, and the machine of the entry's primary. */
function clusterWithEntry(ttlMs) {
  const cluster = new ScriptedCluster({ rules: { ttlMs } });
  cluster.write('l1-1', set(KEY, 'v'));
  const primary = cluster.world.machines.find(({ scattered }) => scattered?.copy(KEY)?.primary);
  return { cluster, primary, isStored: () => primary.scattered.copy(KEY)?.entry.data === 'v' };
}

test('expired entries are freed even if the lease has lapsed at every tick', () => {
  const { cluster, primary, isStored } = clusterWithEntry(1000);
  const { upstream } = primary.cache.router;
  cluster.world.onTick.push((machine) => {
    if (machine === primary) upstream.leaseEnd = primary.now() - 1;
  });
  expect(isStored()).toBe(true);
  cluster.until(() => !isStored());
});

test('a node that wakes from a long pause frees no entry early', () => {
  const { cluster, primary, isStored } = clusterWithEntry(101_000);
  primary.pause();
  cluster.world.scheduler.run(100_000);
  primary.scattered.sweepAt = 0;
  primary.cache.tick();
  expect(isStored()).toBe(true);
});
