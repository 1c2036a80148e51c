import { describe, expect, test } from 'vitest';
import { BRISK, eventually, FORK, freshKey, track, until, useCluster } from '../support/index.ts';

const cluster = useCluster({ nodes: { ...FORK, db: { proxied: true } } });

/** Reads until the first failure, and gives it with the time at which the last successful read started. */
async function readUntilRefused(cache, key) {
  let lastServedAt = Number.NEGATIVE_INFINITY;
  const error = await until('reads fail', () => {
    const startedAt = performance.now();
    const served = () => {
      lastServedAt = startedAt;
    };
    return cache.get(key, { timeout: 200 }).then(served, (reason) => reason);
  });
  return { error, lastServedAt };
}

describe('a holder that is cut off', () => {
  test.each(['hold', 'cut'])('has stopped serving by the time a CritWrite ends, after a %s (G3, R7)', async (fault) => {
    const key = freshKey();
    const proxy = await cluster.proxyTo('l2-1');
    const holder = await cluster.cache([proxy]);
    await holder.set(key, 'old');

    proxy[fault]();
    await cluster.node('l2-2').set(key, 'new', { critical: true });

    await expect(holder.get(key, { timeout: 200 })).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    proxy.restore();
    expect(await holder.get(key)).toBe('new');
  });

  test('serves the old value for no more than a lease after a plain Write (G4)', async () => {
    const key = freshKey();
    const proxy = await cluster.proxyTo('l2-1');
    const holder = await cluster.cache([proxy]);
    await holder.set(key, 'old');

    proxy.hold('down');
    await cluster.node('l2-2').set(key, 'new');
    const writtenAt = performance.now();

    const { lastServedAt } = await readUntilRefused(holder, key);
    expect(lastServedAt - writtenAt).toBeLessThan(BRISK.lease);
  });
});

test("a CritWrite waits for a dead holder's lease to expire, while readers go on (R4, R5)", async () => {
  const key = freshKey();
  const reader = await cluster.cache('l2-2');
  await reader.set(key, 'old');
  await cluster.node('l2-1').get(key);
  const outwaited = await cluster.node('l1-1').measure('holdersOutwaited');
  const fetched = await cluster.node('db').measure('reads');

  cluster.node('l2-1').pause();
  const write = track(cluster.node('l2-2').set(key, 'new', { critical: true }));
  const seen = [];
  await until('the write ends', async () => seen.push(await reader.get(key)) && write.settled);
  await write.promise;
  seen.push(await reader.get(key));

  expect(seen.join(' ')).toMatch(/^(old )+new( new)*$/);
  // The reader's own copy was frozen, so only the database could answer it. More than one answer means no waiting.
  expect((await cluster.node('db').measure('reads')) - fetched).toBeGreaterThan(1);
  expect(await cluster.node('l1-1').measure('holdersOutwaited')).toBe(outwaited + 1);
});

test('a paused node wakes, and neither serves nor grants from its old state (R2)', async () => {
  const key = freshKey();
  const [l1, l2] = [cluster.node('l1-1'), cluster.node('l2-1')];
  const client = await cluster.cache('l2-1');
  await client.set(key, 'old');

  l1.pause();
  l2.pause();
  await cluster.node('l2-2').set(key, 'new', { critical: true });

  // Both wake to reads and heartbeats from below, and to no messages from above.
  cluster.node('db').proxy.hold();
  const reads = [l1, l2, client].map((reader) => track(reader.get(key)));
  l1.resume();
  l2.resume();
  for (const node of [l1, l2])
    await expect(node.get(key, { timeoutMs: 300 })).rejects.toMatchObject({ code: 'UNAVAILABLE' });
  expect(reads.map(({ settled }) => settled)).toEqual([false, false, false]);

  cluster.node('db').proxy.restore();
  expect(await Promise.all(reads.map(({ promise }) => promise))).toEqual(['new', 'new', 'new']);
});

describe('with the database down (G6)', () => {
  test('cached reads stop within a lease, unless the caller accepts a flagged stale value', async () => {
    const key = freshKey();
    const cache = await cluster.cache('l2-1');
    const { version } = await cache.set(key, 'last');

    await cluster.node('db').kill();
    const diedAt = performance.now();
    const { error, lastServedAt } = await readUntilRefused(cache, key);

    expect(error).toMatchObject({ code: 'UNAVAILABLE' });
    expect(lastServedAt - diedAt).toBeLessThan(BRISK.lease);
    await eventually(async () => expect((await cluster.node('l2-1').status()).serving).toBe(false));
    const stale = { value: 'last', version, stale: true };
    expect(await cache.getEntry(key, { staleIfError: true, timeout: 200 })).toMatchObject(stale);
    expect(await cluster.node('l2-1').getEntry(key, { staleIfError: true, timeoutMs: 1000 })).toMatchObject(stale);
    await expect(cache.get(freshKey(), { staleIfError: true, timeout: 200 })).rejects.toMatchObject({
      code: 'UNAVAILABLE',
    });

    await cluster.node('db').start();
    expect(await cache.getEntry(key)).toMatchObject({ value: 'last', version, stale: false });
  });

  test('CritRead fails at its deadline, and a write that it may have received has an unknown outcome', async () => {
    const key = freshKey();
    const cache = await cluster.cache('l2-1');
    await cache.set(key, 'old');

    cluster.node('db').pause();

    await Promise.all([
      expect(cache.get(key, { critical: true, timeout: 300 })).rejects.toMatchObject({ code: 'UNAVAILABLE' }),
      expect(cache.set(key, 'new', { timeout: 300 })).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' }),
    ]);
  });
});
