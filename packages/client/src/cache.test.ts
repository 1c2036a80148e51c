import { describe, expect, test } from 'vitest';
import { refused, shareTree, until } from '../test/tree.ts';
import { MAX_QUEUED_CHANGES } from './watch.ts';

const { tree, open } = shareTree();

describe('expiry, groups and eviction', () => {
  test('get, has and getMany agree after expiry', async () => {
    const { cache } = await open({ lazy: true });
    await cache.setMany({ e1: 1, e2: 2 }, { ttl: '30ms' });
    await until(async () => expect(await cache.has('e1', { critical: true })).toBe(false));
    expect([await cache.get('e2'), await cache.has('e2'), ...(await cache.getMany(['e1']))]).toEqual([
      undefined,
      false,
      undefined,
    ]);
  });

  test('a write to a group, or its invalidation, removes the dependents and nothing else', async () => {
    const [a, b] = [await open(), await open()];
    const changes = [
      () => a.cache.set('member', 2, { group: 'g', critical: true }),
      () => a.cache.delete('absent', { group: 'g', critical: true }),
      () => a.client.invalidate('g'),
    ];
    for (const change of changes) {
      await a.cache.set('query', 1, { dependsOn: ['g'], critical: true });
      expect(await b.cache.has('query')).toBe(true);
      await change();
      expect(await b.cache.getMany(['query', 'member'])).toEqual([undefined, 2]);
    }
    await refused(a.client.invalidate(''), 'INVALID', "group's name");
    await refused(a.cache.set('k', 1, { dependsOn: Array.from({ length: 65 }, (_, i) => `g${i}`) }), 'TOO_LARGE', '64');
  });

  test('clear empties one cache', async () => {
    const { client, cache } = await open();
    await cache.set('stays', 1);
    await client.cache('other').setMany({ a: 1, b: 2 });
    await client.cache('other').clear();
    expect(await client.cache('other').getMany(['a', 'b'])).toEqual([undefined, undefined]);
    expect(await cache.has('stays')).toBe(true);
  });

  test("a user's policy chooses what the near cache gives up", async () => {
    const keys = [];
    const newestFirst = () => ({ add: (key) => keys.push(key), touch() {}, remove() {}, evict: () => keys.pop() });
    const { cache } = await open({ nearCache: { maxEntries: 2, eviction: newestFirst } });
    for (const key of ['p1', 'p2', 'p3']) await cache.set(key, 1);
    expect((await cache.getEntry('p1')).source).toBe('near');
    expect((await cache.getEntry('p2')).source).not.toBe('near');
  });
});

describe('increment', () => {
  test('gives each of many concurrent callers its own number', async () => {
    const clients = [await open(), await open()];
    const sums = await Promise.all(Array.from({ length: 100 }, (_, i) => clients[i % 2].cache.increment('visits')));
    expect(sums.sort((a, b) => a - b)).toEqual(Array.from({ length: 100 }, (_, i) => i + 1));
    const { cache } = clients[0];
    expect([await cache.increment('visits', -130), await cache.increment('visits', -0)]).toEqual([-30, -30]);
    expect(await cache.get('visits')).toBe(-30);
  });

  test('is critical if its options or its cache say so', async () => {
    const { client, cache } = await open();
    const { counters } = tree.database.context;
    const before = counters.criticalWrites;
    await cache.increment('seats');
    await cache.increment('seats', 1, { critical: true });
    await client.cache('default', { criticalWrites: true }).increment('seats');
    expect(counters.criticalWrites - before).toBe(2);
  });

  test('refuses bad input, and changes nothing', async () => {
    const { cache } = await open();
    await cache.setMany({ word: 'one', half: 0.5, full: Number.MAX_SAFE_INTEGER });
    for (const by of [0.5, Number.NaN, 2 ** 53, '1', 1n, null, { ttl: '1m' }])
      await refused(cache.increment('untouched', by), 'INVALID', 'the amount of an increment');
    await refused(cache.increment('untouched', 1, { ifVersion: 0 }), 'INVALID', 'no option "ifVersion"');
    await refused(cache.increment(7), 'INVALID', 'a key');
    await refused(cache.increment('untouched', 1, { signal: AbortSignal.abort() }), 'ABORTED');
    await refused(cache.increment('word'), 'INVALID', 'not a whole number');
    await refused(cache.increment('half'), 'INVALID', 'not a whole number');
    await refused(cache.increment('full'), 'INVALID', 'must stay between');
    const values = await cache.getMany(['untouched', 'word', 'half', 'full'], { critical: true });
    expect(values).toEqual([undefined, 'one', 0.5, Number.MAX_SAFE_INTEGER]);
  });

  test('makes one span', async () => {
    const names = [];
    const span = { setAttributes() {}, setStatus() {}, end() {} };
    const { cache } = await open({ tracer: { startActiveSpan: (name, _, work) => names.push(name) && work(span) } });
    expect(await cache.increment('traced')).toBe(1);
    expect(names).toEqual(['increment default']);
  });
});

describe('watch', () => {
  test.each([true, false])('reports each change in order, with nearCache %s', async (nearCache) => {
    const [writer, { client, cache }] = [await open(), await open({ nearCache })];
    const key = `w-${nearCache}`;
    const watch = cache.watch(key);
    expect((await watch.next()).value).toMatchObject({ value: undefined, gap: false });
    const results = [await writer.cache.set(key, 1), await writer.cache.set(key, 2), await writer.cache.delete(key)];
    const events = [];
    for await (const event of watch) if (events.push(event) === 3) break;
    expect(events).toEqual([1, 2, undefined].map((value, i) => ({ value, gap: false, ...results[i] })));
    expect(client.node.watches.size).toBe(0);
  });

  test("a slow consumer's queue collapses, and says so", async () => {
    const [writer, { client, cache }] = [await open(), await open()];
    const watch = cache.watch('slow');
    await watch.next();
    await Promise.all(Array.from({ length: MAX_QUEUED_CHANGES + 2 }, (_, i) => writer.cache.set('slow', i)));
    await client.sync();
    expect((await watch.next()).value).toMatchObject({ value: MAX_QUEUED_CHANGES, gap: true });
    expect((await watch.next()).value).toMatchObject({ value: MAX_QUEUED_CHANGES + 1, gap: false });
  });

  test.each(['return', 'abort', 'close'])('%s ends a pending next', async (way) => {
    const { client, cache } = await open();
    const controller = new AbortController();
    const watch = cache.watch('quiet', { signal: controller.signal });
    await watch.next();
    const pending = watch.next();
    await { return: watch, abort: controller, close: client }[way][way]();
    expect((await pending).done).toBe(true);
    expect(client.node.watches.size).toBe(0);
  });

  test('an error comes from next, once', async () => {
    const { client, cache } = await open();
    await refused(cache.watch(7).next(), 'INVALID', 'a key');
    const watch = client.cache('unknown').watch('k');
    await refused(watch.next(), 'UNKNOWN_CACHE');
    expect((await watch.next()).done).toBe(true);
  });
});
