import { describe, expect, test, vi } from 'vitest';
import {
  eventually,
  expiryDeadline,
  FORK,
  freshKey,
  freshKeys,
  startApp,
  track,
  until,
  untilTime,
  useCluster,
} from '../support/index.ts';

const L2S = ['l2-1', 'l2-2', 'l2-3', 'l2-4'];
const cluster = useCluster({
  nodes: { ...FORK, 'l2-3': { parent: 'l1-1' }, 'l2-4': { parent: 'l1-2' } },
  file: { caches: { pages: { store: 'memory' } } },
});

/** A loader that runs until the test ends it. */
function heldLoader() {
  const held = {};
  const result = new Promise((resolve, reject) => Object.assign(held, { resolve, reject }));
  const load = vi.fn(() => result);
  return { ...held, load, started: () => until('the loader runs', () => load.mock.calls.length > 0) };
}

/** Each round trip follows one step of the client's `getOrLoad` calls: their read, then their load lease request. */
async function untilWaiting(client) {
  await client.sync();
  await client.sync();
}

async function expectAgreement(cache, key, value) {
  const answers = await Promise.all([cache.get(key), cache.has(key), cache.getMany([key])]);
  expect(answers).toEqual([value, value !== undefined, [value]]);
}

describe('getOrLoad', () => {
  test('runs one loader for 1,000 calls from 4 processes on different L2s', async () => {
    const key = freshKey();
    const apps = L2S.map((id) => startApp(cluster.node(id), 'stampede', { key, callers: 250 }));
    for (const app of apps) expect(await app.next()).toBe('asked');
    for (const app of apps) app.send('release');

    const results = await Promise.all(apps.map((app) => app.next()));
    expect(results.map(({ loads }) => loads).sort()).toEqual([0, 0, 0, 1]);
    const stored = await cluster.node('l2-1').get(key, { critical: true });
    expect(stored).toMatch(/^loaded by/);
    expect(results.flatMap(({ values }) => values)).toEqual(Array(1000).fill(stored));
  });

  test('gives the rest their value from one load when the first caller cancels', async () => {
    const [here, there, key, loader] = [
      await cluster.cache('l2-1'),
      await cluster.connect('l2-2'),
      freshKey(),
      heldLoader(),
    ];
    const cancel = new AbortController();
    const first = here.getOrLoad(key, loader.load, { signal: cancel.signal });
    await loader.started();
    const rest = [here, here, there.cache()].map((cache) => cache.getOrLoad(key, loader.load));
    await untilWaiting(there);

    cancel.abort();
    await expect(first).rejects.toMatchObject({ code: 'ABORTED' });
    loader.resolve('loaded');
    expect(await Promise.all(rest)).toEqual(['loaded', 'loaded', 'loaded']);
    expect(loader.load).toHaveBeenCalledOnce();
  });

  test('fails every waiter when the loader throws, caches nothing, and loads again next time', async () => {
    const [here, there, key, loader] = [
      await cluster.cache('l2-1'),
      await cluster.connect('l2-2'),
      freshKey(),
      heldLoader(),
    ];
    const local = [here.getOrLoad(key, loader.load), here.getOrLoad(key, loader.load)];
    await loader.started();
    const outcomes = Promise.allSettled([...local, there.cache().getOrLoad(key, loader.load)]);
    await untilWaiting(there);

    const error = new Error('the query failed');
    loader.reject(error);
    expect((await outcomes).map(({ reason }) => reason)).toEqual([
      error,
      error,
      expect.objectContaining({ code: 'STORE_FAILED', message: expect.stringContaining(error.message) }),
    ]);
    expect(loader.load).toHaveBeenCalledOnce();
    expect(await here.has(key, { critical: true })).toBe(false);
    expect(await here.getOrLoad(key, () => 'second try')).toBe('second try');
  });

  test('frees the key of a loader that hangs, and drops its late result', async () => {
    const [here, there, key, loader] = [
      await cluster.connect('l2-1'),
      await cluster.cache('l2-2'),
      freshKey(),
      heldLoader(),
    ];
    const hung = track(here.cache().getOrLoad(key, loader.load, { timeout: 700 }));
    await loader.started();
    const waiterLoad = heldLoader();
    const waiter = there.getOrLoad(key, waiterLoad.load);
    await waiterLoad.started();
    await expect(hung.promise).rejects.toMatchObject({ name: 'TiercacheError' });

    loader.resolve('late');
    await untilWaiting(here);
    expect(await here.cache().has(key, { critical: true })).toBe(false);
    waiterLoad.resolve('in time');
    expect([await waiter, await here.cache().get(key, { critical: true })]).toEqual(['in time', 'in time']);
  });

  test('frees the key of a loader whose process dies', async () => {
    const [client, key, load] = [await cluster.connect('l2-2'), freshKey(), vi.fn(() => 'taken over')];
    const app = startApp(cluster.node('l2-1'), 'hangInLoader', { key });
    expect(await app.next()).toBe('loading');
    const waiter = client.cache().getOrLoadEntry(key, load, { fallback: false });
    await untilWaiting(client);
    expect(load).not.toHaveBeenCalled();

    await app.kill();
    expect(await waiter).toMatchObject({ value: 'taken over', source: 'loader' });
    expect(await cluster.node('l2-3').get(key, { critical: true })).toBe('taken over');
  });

  test.each([
    ['its group is invalidated', (client, group) => client.invalidate(group)],
    ['its group is written', (client, group) => client.cache().set(freshKey(), 'row', { group, critical: true })],
  ])('does not serve what a loader began to make before %s', async (_, change) => {
    const [here, there, key, group] = [await cluster.connect('l2-1'), await cluster.connect('l2-2'), ...freshKeys(2)];
    const [pages, loader, options] = [here.cache('pages'), heldLoader(), { dependsOn: [group] }];
    const overtaken = pages.getOrLoad(key, loader.load, options);
    await loader.started();

    await change(there, group);
    const later = pages.getOrLoad(key, () => 'new', options);
    loader.resolve('old');
    await overtaken;
    expect([await later, await pages.get(key)]).toEqual(['new', 'new']);
    expect(await there.cache('pages').get(key, { critical: true })).toBe('new');
  });
});

describe('after an invalidation', () => {
  test('get, has and getMany agree that dependents are gone, in any cache, and that the rest are not', async () => {
    const [writer, reader] = [await cluster.connect('l2-1'), await cluster.connect('l2-2')];
    const [dependent, member, bystander, group] = freshKeys(4);
    const caches = [reader.cache(), reader.cache('pages')];
    for (const cache of caches) {
      await cache.set(member, 'member', { group });
      await cache.set(bystander, 'bystander', { dependsOn: [freshKey()] });
    }
    for (const cache of caches) {
      await cache.set(dependent, 'dependent', { dependsOn: [group] });
      await expectAgreement(cache, dependent, 'dependent');
    }

    await writer.invalidate(group);
    for (const cache of caches) {
      await expectAgreement(cache, dependent, undefined);
      expect(await cache.getMany([member, bystander])).toEqual(['member', 'bystander']);
    }
  });

  test('a node that starts does not serve the entry, nor does the client that comes back to it', async () => {
    const [writer, reader, key, group] = [await cluster.connect('l2-1'), await cluster.cache('l2-4'), ...freshKeys(2)];
    await reader.set(key, 'old', { dependsOn: [group] });
    expect(await reader.get(key)).toBe('old');
    await cluster.node('l2-4').kill();
    await writer.invalidate(group);

    await cluster.node('l2-4').start();
    expect([await cluster.node('l2-4').get(key), await reader.get(key)]).toEqual([undefined, undefined]);
  });
});

test('a refilled copy keeps only the remaining TTL, and get, has and getMany agree on its end', async () => {
  const [writer, reader, key, ttl] = [await cluster.cache('l2-1'), await cluster.cache('l2-2'), freshKey(), 1800];
  await writer.set(key, 'mortal', { ttl });
  const end = expiryDeadline(ttl);
  await untilTime(performance.now() + 300);
  expect(await reader.getEntry(key)).toMatchObject({ value: 'mortal', source: 'database' });
  await expectAgreement(reader, key, 'mortal');
  expect(await cluster.node('l2-2').copy(key)).toMatchObject({ value: 'mortal' });

  await untilTime(end);
  await Promise.all([expectAgreement(reader, key, undefined), expectAgreement(writer, key, undefined)]);
  await cluster.expectEverywhere({ [key]: undefined });
});

test('watch goes on in order across a failover, and reports a gap', async () => {
  const proxy = await cluster.proxyTo('l2-1');
  const spare = await cluster.proxyTo('l2-3');
  const [writer, watcher, key] = [await cluster.cache('l2-2'), await cluster.cache([proxy, spare]), freshKey()];
  const events = watcher.watch(key);
  const next = async () => (await events.next()).value;
  expect(await next()).toMatchObject({ value: undefined });
  const { version } = await writer.set(key, 'seen');
  expect(await next()).toEqual({ value: 'seen', version, gap: false });

  proxy.hold();
  spare.hold();
  await writer.set(key, 'missed');
  const latest = await writer.set(key, 'latest');
  spare.restore();
  expect(await next()).toEqual({ value: 'latest', version: latest.version, gap: true });

  await writer.set(key, 'after', { critical: true });
  await writer.delete(key);
  expect([await next(), await next()]).toMatchObject([
    { value: 'after', gap: false },
    { value: undefined, gap: false },
  ]);
  await events.return();
});

test.each([['db'], ['l2-1']])('with %s down, getOrLoad falls back to the loader, and caches nothing', async (id) => {
  const [cache, key] = [await cluster.cache('l2-1'), freshKey()];
  await cluster.node(id).kill();
  // Far beyond the test's own limit, so the answer cannot come from waiting the timeout out.
  const entry = await cache.getOrLoadEntry(key, () => 'direct', { timeout: '10m' });
  expect(entry).toMatchObject({ value: 'direct', source: 'loader', version: 0 });
  const strict = cache.getOrLoad(key, () => 'direct', { fallback: false, timeout: 100 });
  await expect(strict).rejects.toMatchObject({ code: 'UNAVAILABLE' });

  await cluster.node(id).start();
  expect(await cache.has(key, { critical: true })).toBe(false);
  await eventually(async () => expect((await cache.getOrLoadEntry(key, () => 'kept')).version).toBeGreaterThan(0));
});
