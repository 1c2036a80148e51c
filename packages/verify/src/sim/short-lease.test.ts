import { DEFAULT_BOUNDS, EMBEDDED, MAX_DRIFT, TICK_MS } from '@tiercache/core';
import { expect, test } from 'vitest';
import { Random } from '../random.ts';
import { World } from './world/world.ts';

const SETTINGS = { leaseMs: 5 * TICK_MS, heartbeatMs: TICK_MS, suspectAfterMs: 3 * TICK_MS, recovery: 'flush' };
/** On a slow clock, a heartbeat is not quite due after one tick, so every renewal is a whole tick late. */
const RENEWAL_MS = 2 * TICK_MS;

/** A branch under a database with a standby, in which each node starts, and so renews, at the given time. */
function branch(startTimes) {
  const machines = [
    ['db', 'database', []],
    ['db-2', 'database', []],
    ['l1-1', 'l1', ['db']],
    ['l2-1', 'l2', ['l1-1']],
    ['client-1', 'client', ['l2-1']],
  ].map(([id, role, parents]) => ({ id, role, parents, capacity: { maxBytes: 1000 }, clockRate: 1 - MAX_DRIFT }));
  const caches = new Map([['default', EMBEDDED]]);
  const timing = { settings: SETTINGS, tickMs: TICK_MS, latencyMs: 0.2, jitter: false };
  const world = new World({ machines, caches, bounds: DEFAULT_BOUNDS, ...timing }, new Random(1));
  for (const [id, at] of Object.entries(startTimes)) world.scheduler.after(at, () => world.machine(id).start());
  return world;
}

test('R2: a client gets a lease although every node above it renews just before its own parent does', () => {
  const starved = [];
  for (let offsetMs = 0; offsetMs < RENEWAL_MS; offsetMs++) {
    const world = branch({ db: 0, 'l1-1': 399, 'l2-1': 798, 'client-1': 1200 + offsetMs });
    const client = world.machine('client-1');
    world.scheduler.run(2000);
    if (!world.scheduler.run(2 * RENEWAL_MS, () => client.cache.serving)) starved.push(offsetMs);
  }
  expect(starved).toEqual([]);
});
