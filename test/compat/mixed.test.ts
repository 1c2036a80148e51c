import { randomBytes } from 'node:crypto';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { CHAIN, eventually, freshKey, freshKeys, PATIENT, useCluster } from '../support/index.ts';
import { type Build, connectWith, holdNear, runRelease, runWith } from './builds.ts';

/** More than a write revokes one by one, so that a new database node removes them in bulk. */
const MANY_DEPENDENTS = 6000;
const LARGEST_VALUE_BYTES = 8 * 2 ** 20;

const MIXES: { name: string; build: Build; oldNodes: string[] }[] = [
  { name: 'an old client of new nodes', build: 'old', oldNodes: [] },
  { name: 'a new client of old nodes', build: 'new', oldNodes: ['db', 'l1-1', 'l2-1'] },
  { name: 'a new client of an old L1 between new nodes', build: 'new', oldNodes: ['l1-1'] },
  { name: 'an old client of a new L1 between old nodes', build: 'old', oldNodes: ['db', 'l2-1'] },
];

describe.each(MIXES)('$name', ({ build, oldNodes }) => {
  // No lease expires within a test, so a copy that stops being served has been revoked.
  const cluster = useCluster({ nodes: CHAIN, timings: PATIENT, file: { caches: { cleared: {}, views: {} } } });
  beforeAll(() => runRelease(cluster, oldNodes));

  const otherBuild = build === 'old' ? 'new' : 'old';
  /** The client under test, and one from the other build. */
  const connectBoth = () =>
    Promise.all([connectWith(build, cluster, 'l2-1'), connectWith(otherBuild, cluster, 'l2-1')]);
  const openBoth = async (name?: string) => (await connectBoth()).map((client) => client.cache(name));

  test('serves each kind of value from its near cache, and follows plain writes', async () => {
    const [cache, other] = await openBoth();
    const key = freshKey();
    for (const value of ['é\n', { a: [null] }, Buffer.of(0, 255)]) {
      await other.set(key, value);
      await holdNear(cache, key, value);
    }
    await other.delete(key);
    await eventually(async () => expect(await cache.has(key)).toBe(false));
  });

  test('sees a critical write at once, and its own are seen at once', async () => {
    const [cache, other] = await openBoth();
    for (const [reader, writer] of [
      [cache, other],
      [other, cache],
    ]) {
      const key = freshKey();
      await writer.set(key, 'before');
      await holdNear(reader, key, 'before');
      const { version } = await writer.set(key, 'after', { critical: true });
      expect(await reader.getEntry(key)).toMatchObject({ value: 'after', version });
    }
  });

  test('writes many keys, conditionally, and with a ttl', async () => {
    const [cache, other] = await openBoth();
    const keys = freshKeys(500);
    const written = await Promise.all(keys.map((key) => cache.set(key, key)));
    expect(await other.getMany(keys)).toEqual(keys);
    await expect(cache.set(keys[0], 'no', { ifVersion: 0 })).rejects.toMatchObject({ code: 'CONFLICT' });
    await cache.set(keys[0], 'yes', { ifVersion: written[0].version });
    expect(await other.get(keys[0], { critical: true })).toBe('yes');
    await cache.setMany(new Map(keys.map((key) => [key, 'brief'])), { ttl: 200, critical: true });
    await eventually(async () => expect(await other.getMany(keys)).toEqual(keys.map(() => undefined)));
  });

  test('loses a dependent when its group is written or invalidated', async () => {
    const [client, other] = await connectBoth();
    const [key, group] = freshKeys(2);
    for (const remove of [
      () => other.cache().set(freshKey(), 1, { group, critical: true }),
      () => client.cache().set(freshKey(), 1, { group, critical: true }),
      () => client.invalidate(group),
    ]) {
      await client.cache().set(key, 'view', { dependsOn: [group] });
      await holdNear(client.cache(), key, 'view');
      await remove();
      expect(await client.cache().get(key)).toBeUndefined();
    }
  });

  test('shares one load with a client from the other build', async () => {
    const caches = await openBoth();
    const key = freshKey();
    const loader = vi.fn(async () => 'loaded');
    expect(await Promise.all(caches.map((cache) => cache.getOrLoad(key, loader)))).toEqual(['loaded', 'loaded']);
    expect(loader).toHaveBeenCalledOnce();
    const [own, group] = freshKeys(2);
    await caches[0].getOrLoad(own, () => 'own', { dependsOn: [group] });
    expect(await caches[1].get(own)).toBe('own');
    await caches[1].set(freshKey(), 1, { group, critical: true });
    expect(await caches[0].get(own)).toBeUndefined();
  });

  test('commits transactions, prepared or not, and is refused one whose read has changed', async () => {
    const [client, other] = await connectBoth();
    const [from, to] = freshKeys(2);
    await other.cache().setMany({ [from]: 10, [to]: 0 });
    const beginTransfer = async () => {
      const tx = client.begin();
      const [a, b] = await tx.cache<number>().getMany([from, to]);
      await tx.cache().setMany({ [from]: Number(a) - 1, [to]: Number(b) + 1 });
      return tx;
    };
    await (await beginTransfer()).commit();
    const prepared = await beginTransfer();
    await prepared.prepare();
    await prepared.commit();
    expect(await other.cache().getMany([from, to])).toEqual([8, 2]);

    const overtaken = await beginTransfer();
    await other.cache().set(from, 100, { critical: true });
    await expect(overtaken.commit()).rejects.toMatchObject({ code: 'CONFLICT' });
    expect(await other.cache().getMany([from, to])).toEqual([100, 2]);
  });

  test('watches a key through a write and a clear', async () => {
    const [cache, other] = await openBoth('cleared');
    const key = freshKey();
    await other.set(key, 'first');
    const events = cache.watch(key);
    const nextValue = async () => (await events.next()).value.value;
    expect(await nextValue()).toBe('first');
    await other.set(key, 'second');
    expect(await nextValue()).toBe('second');
    await other.clear();
    expect(await nextValue()).toBeUndefined();
    await events.return?.();
  });

  test('writes, reads and is sent the largest value', async () => {
    const [cache, other] = await openBoth();
    const key = freshKey();
    for (const [reader, writer] of [
      [other, cache],
      [cache, other],
    ]) {
      const value = randomBytes(LARGEST_VALUE_BYTES);
      await writer.set(key, value, { critical: true });
      expect(value.equals((await reader.get(key)) as Buffer)).toBe(true);
    }
  });

  test.each([0, 1])('stops serving its copies after a clear by client %i', async (clearer) => {
    const clients = await connectBoth();
    const caches = clients.map((client) => client.cache('cleared'));
    const keys = freshKeys(20);
    await caches[0].setMany(new Map(keys.map((key) => [key, 'held'])));
    await clients[0].cache().set(keys[0], 'kept');
    await holdNear(clients[0].cache(), keys[0], 'kept');
    for (const cache of caches) for (const key of keys) await holdNear(cache, key, 'held');

    await caches[clearer].clear();
    const found = await Promise.all(caches.map((cache) => cache.getMany(keys)));
    expect(found.flat().filter(Boolean)).toEqual([]);
    await holdNear(clients[0].cache(), keys[0], 'kept');
  });

  test('stops serving its copies after an invalidation of many dependents', async () => {
    const [client, other] = await connectBoth();
    const cache = client.cache('views');
    const [group, independent, ...keys] = freshKeys(2 + MANY_DEPENDENTS);
    for (let from = 0; from < keys.length; from += 1000) {
      const entries = new Map(keys.slice(from, from + 1000).map((key) => [key, 'held']));
      await other.cache('views').setMany(entries, { dependsOn: [group] });
    }
    await cache.set(independent, 'kept');
    const held = keys.filter((_, index) => index % 100 === 0);
    for (const key of held) await holdNear(cache, key, 'held');

    await other.invalidate(group);
    expect((await cache.getMany(held)).filter(Boolean)).toEqual([]);
    expect((await cache.getMany(keys)).filter(Boolean)).toEqual([]);
    await holdNear(cache, independent, 'kept');
  });

  test('has a command that writes, reads, removes and checks', async () => {
    const run = (...args: string[]) => runWith(build, cluster, args);
    const cache = (await connectWith(otherBuild, cluster, 'l2-1')).cache('cleared');
    const [key, view, group] = freshKeys(3);
    await run('write', view, 'view', '--depends-on', group, '--cache', 'cleared');
    await run('crit-write', key, 'value', '--cache', 'cleared');
    expect(await run('read', key, '--cache', 'cleared')).toBe('value');
    await holdNear(cache, view, 'view');
    await run('invalidate', group);
    expect(await cache.getMany([key, view])).toEqual(['value', undefined]);
    await run('check', '--config', cluster.config, '--cache', 'cleared');
    await run('clear', '--cache', 'cleared');
    expect(await cache.get(key)).toBeUndefined();
    const { nodes } = JSON.parse(await run('status', '--config', cluster.config, '--json'));
    expect(nodes).toMatchObject(Object.keys(CHAIN).map((id) => ({ id, serving: true })));
  });
});
