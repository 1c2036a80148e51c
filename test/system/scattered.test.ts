import { beforeEach, describe, expect, test } from 'vitest';
import { eventually, FORK, freshKey, freshKeys, PATIENT, useCluster } from '../support/index.ts';

const caches = {
  default: { store: 'embedded' },
  carts: { store: 'scattered' },
  small: { store: 'scattered', maxBytes: '16kb' },
  kept: { store: 'scattered', keepReads: '10m' },
  loose: { store: 'scattered', keepReads: '10m', unchecked: true },
};
const cluster = useCluster({ nodes: { ...FORK, 'l1-3': {} }, timings: PATIENT, file: { caches } });
beforeEach(() => cluster.settle());

/** Requests come in through l1-1 from l2-1, and through l1-2 from l2-2. */
const open = async (name, l2 = 'l2-1') => (await cluster.connect(l2)).cache(name);
const both = async (name) => [await open(name), await open(name, 'l2-2')];

/** Returns how much a counter, summed over the L1s, increases during `work`. */
async function increaseOf(name, work) {
  const before = await cluster.total(name);
  await work();
  return (await cluster.total(name)) - before;
}

describe('the library', () => {
  test('sets, reads and deletes, and every client sees that at once', async () => {
    const [here, there] = await both('carts');
    const key = freshKey();
    expect(await there.get(key)).toBeUndefined();
    const { version } = await here.set(key, { items: ['tea'] });
    expect(await there.getEntry(key)).toMatchObject({ value: { items: ['tea'] }, version, source: 'l1' });
    expect((await there.delete(key)).version).toBeGreaterThan(version);
    expect(await here.has(key)).toBe(false);
  });

  test('writes and reads many keys, and clears them', async () => {
    const [here, there] = await both('carts');
    const keys = freshKeys(30);
    await here.setMany(new Map(keys.map((key) => [key, key])));
    expect(await there.getMany([...keys, 'absent'])).toEqual([...keys, undefined]);
    await there.clear();
    expect(await here.getMany(keys)).toEqual(keys.map(() => undefined));
  });

  test('lets one of many writes with the same ifVersion win', async () => {
    const writers = [...(await both('carts')), ...(await both('carts'))];
    const key = freshKey();
    const { version } = await writers[0].set(key, 'first', { ifVersion: 0 });
    const results = await Promise.allSettled(writers.map((cache, i) => cache.set(key, i, { ifVersion: version })));
    const outcomes = results.map(({ reason }) => reason?.code ?? 'won');
    expect(outcomes.toSorted()).toEqual(['CONFLICT', 'CONFLICT', 'CONFLICT', 'won']);
    expect(await writers[0].get(key)).toBe(outcomes.indexOf('won'));
  });

  test('loads a missing key, and lets an entry expire', async () => {
    const [here, there] = await both('carts');
    const [loaded, expiring] = freshKeys(2);
    expect(await here.getOrLoad(loaded, () => 'loaded')).toBe('loaded');
    expect(await there.getOrLoad(loaded, () => 'loaded again')).toBe('loaded');
    await here.set(expiring, 'brief', { ttl: 50 });
    await eventually(async () => expect(await there.has(expiring)).toBe(false));
  });

  test('watches a key', async () => {
    const [here, there] = await both('carts');
    const key = freshKey();
    await here.set(key, 'old');
    const events = there.watch(key);
    expect((await events.next()).value).toMatchObject({ value: 'old' });
    await here.set(key, 'new');
    expect((await events.next()).value).toMatchObject({ value: 'new', gap: true });
    await events.return();
  });

  test.each([
    ['a transaction', /transactions/, (client, key) => client.transaction((tx) => tx.cache('carts').set(key, 1))],
    ['group', /group/, (client, key) => client.cache('carts').set(key, 1, { group: 'g' })],
    ['dependsOn', /dependsOn/, (client, key) => client.cache('carts').getOrLoad(key, () => 1, { dependsOn: ['g'] })],
  ])('refuses %s by name, and writes nothing', async (_, cause, attempt) => {
    const client = await cluster.connect('l2-1');
    const key = freshKey();
    const error = await attempt(client, key).catch((error) => error);
    expect(error).toMatchObject({ code: 'INVALID', message: expect.stringMatching(/"carts" is scattered/) });
    expect(error.message).toMatch(cause);
    expect(await client.cache('carts').has(key)).toBe(false);
  });
});

test('a write costs one call between L1s and none to the database, and leaves two copies', async () => {
  const writers = await both('carts');
  const keys = freshKeys(30);
  const atDatabase = async () => {
    const { reads, writes, criticalWrites } = (await cluster.node('db').status()).counters;
    return reads + writes + criticalWrites;
  };
  const before = await atDatabase();
  // The second writer's replicas are on another L1, so the first writer's replicas must be dropped.
  const calls = await increaseOf('peerCalls', async () => {
    for (const [index, cache] of writers.entries()) for (const key of keys) await cache.set(key, `by ${index}`);
  });
  expect(calls).toBe(2 * keys.length);
  expect(await atDatabase()).toBe(before);

  for (const key of keys) {
    await eventually(async () => {
      const copies = await Promise.all(cluster.l1s.map((id) => cluster.node(id).copy(key, 'carts')));
      expect(copies.flatMap((copy) => copy?.value ?? [])).toEqual(['by 1', 'by 1']);
    });
  }
});

test('a full cache refuses writes with OVERLOADED, evicts nothing, and has room again after deletes', async () => {
  const cache = await open('small');
  const value = 'x'.repeat(3000);
  const keys = freshKeys(20);
  const refusals = [];
  for (const key of keys)
    refusals.push(
      await cache.set(key, value).then(
        () => undefined,
        (error) => error,
      ),
    );
  const refused = refusals.findIndex(Boolean);
  expect(refused).toBeGreaterThan(0);
  for (const error of refusals.filter(Boolean))
    expect(error).toMatchObject({ code: 'OVERLOADED', message: expect.stringMatching(/"small".*maxBytes/) });
  expect(await cache.getMany(keys)).toEqual(refusals.map((error) => (error ? undefined : value)));

  for (const key of keys.filter((_, i) => !refusals[i])) await cache.delete(key);
  await eventually(() => cache.set(keys[refused], value));
});

describe('an L1 that has read a value from another', () => {
  /** Keys that are written through l1-2, and that l1-1 stores neither as primary nor as replica. */
  async function readOnce(name) {
    const [reader, writer] = await both(name);
    const all = freshKeys(20);
    for (const key of all) await writer.set(key, 'old');
    const copies = await Promise.all(all.map((key) => cluster.node('l1-1').copy(key, name)));
    const keys = all.filter((_, i) => !copies[i]);
    expect(keys).not.toEqual([]);
    const expectAll = async (value, options) =>
      expect(await reader.getMany(keys, options)).toEqual(keys.map(() => value));
    await expectAll('old');
    return { count: keys.length, expectAll, change: () => writer.setMany(new Map(keys.map((key) => [key, 'new']))) };
  }

  test('fetches it again by default', async () => {
    const { expectAll } = await readOnce('carts');
    expect(await increaseOf('valuesSpared', () => expectAll('old'))).toBe(0);
  });

  test('with keepReads, fetches it again only once it has changed', async () => {
    const { count, expectAll, change } = await readOnce('kept');
    expect(await increaseOf('valuesSpared', () => expectAll('old'))).toBe(count);
    await change();
    expect(await increaseOf('valuesSpared', () => expectAll('new'))).toBe(0);
  });

  test('with unchecked, serves it without asking, except to a critical read', async () => {
    const { expectAll, change } = await readOnce('loose');
    await change();
    expect(await increaseOf('peerCalls', () => expectAll('old'))).toBe(0);
    await expectAll('new', { critical: true });
  });
});
