import { checkHistory, formatViolation } from '@tiercache/verify/checker';
import { expect, test } from 'vitest';
import { FORK, repeat } from '../support/index.ts';
import { connectWith, runWith, startOldCluster, upgrade } from './builds.ts';
import { type App, type Family, RecordedLoad, SCATTERED_CACHE } from './recorded-load.ts';

/** A busy machine must not get a live L1 suspected while another is down, which a scattered cache need not survive. */
const TIMINGS = { lease: 3000, heartbeat: 100, suspectAfter: 2000 };
const STEPS_BETWEEN_UPGRADES = 6;

const TREE = { families: ['critical', 'plain'] as Family[], nodes: FORK, file: {} };
const RING = {
  families: ['critical', 'plain', 'scattered'] as Family[],
  nodes: { db: {}, 'l1-1': {}, 'l1-2': {}, 'l1-3': {}, 'l2-1': {}, 'l2-2': {} },
  file: { routing: 'ring', caches: { [SCATTERED_CACHE]: { store: 'scattered' } } },
};

test.each([
  { name: 'a tree', direction: 'top down', ...TREE },
  { name: 'a tree', direction: 'bottom up', ...TREE },
  { name: 'a ring with a scattered cache', direction: 'top down', ...RING },
  { name: 'a ring with a scattered cache', direction: 'bottom up', ...RING },
])('$name upgrades $direction under load, with nothing stale or lost', async ({ direction, families, nodes, file }) => {
  const cluster = await startOldCluster({ nodes, file, timings: TIMINGS });
  const settle = () => (families.includes('scattered') ? cluster.settle() : undefined);
  await settle();
  const apps: App[] = [];
  for (const build of ['old', 'new'] as const) {
    for (const l2s of [
      ['l2-1', 'l2-2'],
      ['l2-2', 'l2-1'],
    ]) {
      apps.push({ id: `${build} at ${l2s[0]}`, client: await connectWith(build, cluster, l2s) });
    }
  }
  const load = new RecordedLoad(families, TIMINGS.lease);
  expect(await load.writeAll(apps[0])).toBe(true);
  const callers = apps.map((app) => repeat((round) => load.step(app, round)));

  const topDown = Object.keys(nodes).sort();
  for (const id of direction === 'top down' ? topDown : topDown.toReversed()) {
    await upgrade(cluster, id);
    await settle();
    for (let step = 0; step < STEPS_BETWEEN_UPGRADES; step++)
      await Promise.all(callers.map(({ advance }) => advance()));
    expect(await Promise.all(apps.map((app) => load.readAll(app))), `after ${id}`).not.toContain(false);
  }
  await Promise.all(callers.map((caller) => caller.stop()));
  for (const app of apps) expect(await load.readAll(app)).toBe(true);

  const { history, totals } = load.recorder;
  const { result, violations } = checkHistory(history);
  expect(violations.map(formatViolation)).toEqual([]);
  expect(result).toBe('ok');
  // Calls wait for a node that restarts, so none has a reason to fail.
  expect(totals.outcomes).toMatchObject({ failed: 0, unknown: 0 });
  expect(totals.reads.near).toBeGreaterThan(0);
  await runWith('new', cluster, ['check', '--config', cluster.config]);
  expect(await apps[2].client.cache().increment('upgrades')).toBe(1);
  cluster.expectNoUnexpectedExit();
});
