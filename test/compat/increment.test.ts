import { expect, test } from 'vitest';
import { CHAIN, PATIENT, startCluster } from '../support/index.ts';
import { BUILDS, connectWith, holdNear, startOldCluster } from './builds.ts';

const SPEC = { nodes: CHAIN, timings: PATIENT };
const REFUSAL = /increment.*upgrade/;

test.each([['db l1-1 l2-1'], ['db'], ['l1-1'], ['l2-1']])(
  'an increment is refused, and writes nothing, where the release runs on %s',
  async (oldNodes) => {
    const cluster = await startOldCluster(SPEC, oldNodes.split(' '));
    const cache = (await connectWith('new', cluster, 'l2-1')).cache();
    const { version } = await cache.set('count', 5);

    // A write in the same turn travels in the same frame, and must not share the refusal.
    const [present, absent, beside] = await Promise.allSettled([
      cache.increment('count'),
      cache.increment('absent', 2, { critical: true }),
      cache.set('beside', 'written'),
    ]);
    const reason = { code: 'INVALID', message: expect.stringMatching(REFUSAL) };
    expect([present, absent, beside]).toMatchObject([{ reason }, { reason }, { status: 'fulfilled' }]);
    const command = await cluster.cli(['increment', 'count'], { program: BUILDS.new.cli });
    expect(command).toMatchObject({ code: 2, stdout: '', stderr: expect.stringMatching(REFUSAL) });

    expect(await cache.getEntry('count', { critical: true })).toMatchObject({ value: 5, version });
    await cluster.expectEverywhere({ absent: undefined });
    await cache.set('count', 6, { critical: true });
    expect(await cache.get('count')).toBe(6);
  },
);

test('an old client sees the increments of a new one', async () => {
  const cluster = await startCluster(SPEC);
  const oldCache = (await connectWith('old', cluster, 'l2-1')).cache();
  const newCache = (await connectWith('new', cluster, 'l2-1')).cache();
  await oldCache.set('count', 5);
  await holdNear(oldCache, 'count', 5);
  expect(await newCache.increment('count', 2, { critical: true })).toBe(7);
  expect(await oldCache.get('count')).toBe(7);
  await newCache.increment('count');
  await holdNear(oldCache, 'count', 8);
});
