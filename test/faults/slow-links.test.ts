/** Large values and bursts on a link of 10 Mbit/s, at the default timings (R25). */
import { randomBytes } from 'node:crypto';
import { connect } from '@tiercache/client';
import { DEFAULT_SETTINGS } from '@tiercache/core';
import { expect, onTestFinished, test } from 'vitest';
import { freshKey, freshKeys, useCluster } from '../support/index.ts';
import { throttledProxyTo } from '../support/throttle.ts';

const MIB = 2 ** 20;
const timeout = 60_000;
const { leaseMs: lease, heartbeatMs: heartbeat, suspectAfterMs: suspectAfter } = DEFAULT_SETTINGS;

const cluster = useCluster({ nodes: { db: {} }, timings: { lease, heartbeat, suspectAfter } });

/**
 * Runs `job` through a slow link, while small calls go on beside it. A copy that is served from the near cache all the
 * while shows that the lease held and that the link was never replaced.
 */
async function onSlowLink(job, { smallWrites = true } = {}) {
  const client = await connect({ endpoints: [await throttledProxyTo(cluster.node('db').address, 10e6)], timeout });
  onTestFinished(() => client.close());
  const cache = client.cache('default');
  const kept = freshKey();
  await cache.set(kept, 'kept');
  await cache.get(kept);

  let isDone = false;
  const result = job(cache).finally(() => {
    isDone = true;
  });
  let rounds = 0;
  for (; !isDone; rounds++) {
    await cache.get(freshKey());
    if (smallWrites) await cache.set(freshKey(), 'small');
    expect(await cache.getEntry(kept)).toMatchObject({ source: 'near' });
  }
  expect(rounds).toBeGreaterThan(2);
  return result;
}

const direct = () => cluster.cache('db', { nearCache: false, timeout });
const sameBytes = (a, b) => Buffer.compare(a, b) === 0;

test('8 MiB goes up, and a later write of the same key stays behind it', async () => {
  const [key, overwritten] = freshKeys(2);
  const value = randomBytes(8 * MIB);
  await onSlowLink((cache) =>
    cache
      .set(key, value)
      .then(() => Promise.all([cache.set(overwritten, randomBytes(MIB)), cache.set(overwritten, 1)])),
  );
  const reader = await direct();
  expect(sameBytes(await reader.get(key), value)).toBe(true);
  expect(await reader.get(overwritten)).toBe(1);
});

test('8 MiB comes down, and a holder follows a large change without losing its link', async () => {
  const key = freshKey();
  const [first, second] = [randomBytes(8 * MIB), randomBytes(3 * MIB)];
  const writer = await direct();
  await writer.set(key, first);
  await onSlowLink(async (cache) => {
    expect(sameBytes(await cache.get(key), first)).toBe(true);
    await writer.set(key, second, { critical: true });
    expect(sameBytes(await cache.get(key), second)).toBe(true);
  });
});

test('many medium values go up and come down at once', async () => {
  const [written, read] = [freshKeys(80), freshKeys(80)];
  const value = randomBytes(50_000);
  await (await direct()).setMany(read.map((key) => [key, value]));
  const job = async (cache) => {
    const writes = written.map((key) => cache.set(key, value));
    const values = await Promise.all(read.map((key) => cache.get(key)));
    expect(values.every((each) => sameBytes(each, value))).toBe(true);
    await Promise.all(writes);
  };
  await onSlowLink(job, { smallWrites: false });
});

test('one write of many small values goes up', async () => {
  const entries = freshKeys(5000).map((key) => [key, key.padEnd(800, '.')]);
  await onSlowLink((cache) => cache.setMany(entries));
  const [key, value] = entries[entries.length - 1];
  expect(await (await direct()).get(key)).toBe(value);
});

test('a burst of small writes waits in its client', async () => {
  const keys = freshKeys(20_000);
  const job = (cache) => Promise.all(keys.map((key) => cache.set(key, key.padEnd(100, '.'))));
  await onSlowLink(job, { smallWrites: false });
  expect(await (await direct()).get(keys[keys.length - 1])).toBeDefined();
});
