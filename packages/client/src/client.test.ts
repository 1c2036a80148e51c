/** The library against the real core and real gRPC, in this process. Faults of real processes are in test/system. */
import { getEventListeners, once } from 'node:events';
import { createServer as createTcpServer } from 'node:net';
import { Session } from '@tiercache/core';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { refused, serve, shareTree, startTree, until } from '../test/tree.ts';
import { connect, TiercacheError } from './index.ts';
import { find, pathTo } from './internal.ts';
import { READ_WINDOW } from './read-many.ts';

const { tree, open } = shareTree();

function holdStorage() {
  const held = [];
  tree.storage.held = held;
  const release = () => {
    tree.storage.held = undefined;
    for (const work of held.splice(0)) work();
  };
  onTestFinished(release);
  return { held, release };
}

describe('reads and writes', () => {
  test('every kind of value comes back the same from every tier', async () => {
    const [writer, reader] = [await open(), await open()];
    const values = ['', 'plain', 'é😀', '\ud800', '{"a":1}', Buffer.from([0, 255]), { a: [1] }, null, 0, false];
    for (const [i, value] of values.entries()) {
      const key = `kind/é${i}`;
      const { version } = await writer.cache.set(key, value);
      const from = (source) => ({ value, version, source, stale: false });
      expect(await reader.cache.getEntry(key)).toStrictEqual(from('l2'));
      expect(await reader.cache.getEntry(key)).toStrictEqual(from('near'));
      expect(await reader.cache.getEntry(key, { critical: true })).toStrictEqual(from('database'));
    }
    expect(await reader.client.cache('other').getEntry('kind/é0')).toBeUndefined();
  });

  test("a caller's changes to a value never reach the cache", async () => {
    const { cache } = await open();
    const value = { list: [1] };
    const written = cache.set('mine', value);
    value.list.push(2);
    await written;
    (await cache.get('mine')).list.push(3);
    expect(await cache.get('mine')).toEqual({ list: [1] });
  });

  test('ifVersion guards set and delete, and 0 means missing', async () => {
    const { cache } = await open();
    const { version } = await cache.set('cas', 1, { ifVersion: 0 });
    await refused(cache.set('cas', 2, { ifVersion: 0 }), 'CONFLICT');
    await refused(cache.delete('cas', { ifVersion: version + 1 }), 'CONFLICT');
    expect((await cache.delete('cas', { ifVersion: version })).version).toBeGreaterThan(version);
    expect(await cache.get('cas')).toBeUndefined();
  });

  test("minVersion and sync each bring in another client's write", async () => {
    const [writer, reader] = [await open(), await open()];
    await reader.cache.get('seen');
    const { version } = await writer.cache.set('seen', 1);
    expect(await reader.cache.get('seen', { minVersion: version })).toBe(1);
    await writer.cache.set('seen', 2);
    await reader.client.sync();
    expect(await reader.cache.get('seen')).toBe(2);
  });

  test('criticalWrites locks the key, whatever the call says, and noWait refuses to queue', async () => {
    const { client } = await open();
    const write = vi.spyOn(Session.prototype, 'write');
    onTestFinished(() => write.mockRestore());
    const cache = client.cache('default', { criticalWrites: true });
    const { held, release } = holdStorage();
    const first = cache.set('locked', 1, { critical: false });
    await until(() => expect(held).toHaveLength(1));
    await refused((await open()).cache.set('locked', 2, { noWait: true }), 'CONFLICT');
    release();
    await Promise.all([first, cache.delete('locked'), cache.setMany({ locked: 3 })]);
    expect(write.mock.calls.map(([, { critical }]) => critical)).toEqual([true, false, true, true]);
  });

  test('setMany takes pairs, a Map or a record, as one write', async () => {
    const { cache } = await open();
    const { version } = await cache.setMany(['a', 'b', 'a'].map((key, i) => [key, i]));
    expect([await cache.getEntry('a'), await cache.getEntry('b')]).toMatchObject([{ version }, { version }]);
    await cache.setMany(new Map([['c', 3]]));
    await cache.setMany({ d: 4 });
    expect(await cache.setMany([])).toEqual({ version: 0 });
    await refused(cache.setMany({ e: 5, '': 6 }), 'INVALID');
    expect(await cache.getMany(['d', 'c', 'e', 'b', 'a', 'd'])).toEqual([4, 3, undefined, 1, 2, 4]);
    expect(await cache.getMany([])).toEqual([]);
  });

  test('getMany keeps one window in flight, under one deadline', async () => {
    const { cache } = await open();
    const keys = (prefix) => Array.from({ length: 3 * READ_WINDOW }, (_, i) => `${prefix}${i}`);
    await (await open()).cache.setMany(keys('many').map((key) => [key, key]));
    expect(await cache.getMany(keys('many'))).toEqual(keys('many'));

    holdStorage();
    const read = vi.spyOn(Session.prototype, 'fetch');
    onTestFinished(() => read.mockRestore());
    await refused(cache.getMany(keys('slow'), { timeout: 200 }), 'UNAVAILABLE');
    expect(read.mock.calls.length).toBeGreaterThan(1);
    expect(read.mock.calls.length).toBeLessThanOrEqual(READ_WINDOW);
  });

  test('the near cache can be bounded, or absent', async () => {
    const keys = ['n1', 'n2', 'n3', 'n4'];
    const nearHits = async (nearCache) => {
      const { cache } = await open({ nearCache });
      for (const key of keys) await cache.set(key, key);
      const entries = await Promise.all(keys.map((key) => cache.getEntry(key)));
      return entries.filter(({ source }) => source === 'near').length;
    };
    expect(await nearHits({ maxBytes: '1mb', eviction: 's3-fifo' })).toBe(4);
    expect(await nearHits({ maxEntries: 2 })).toBe(2);
    expect(await nearHits(false)).toBe(0);
  });

  test('the path of a read is known, for a missing key too', async () => {
    const { client, cache } = await open();
    const { source } = await find(cache, 'traced');
    expect(pathTo(client, source)).toEqual([expect.stringMatching(/^app-/), 'l2', 'db']);
    expect(pathTo(client, 'near')).toHaveLength(1);
  });

  test('R13, G3: a loop of hits lets a critical write through, and then sees it', async () => {
    const [writer, reader] = [await open(), await open()];
    await reader.cache.set('spin', 'old');
    const written = writer.cache.set('spin', 'new', { critical: true });
    const deadline = performance.now() + 20_000;
    let value = 'old';
    while (value === 'old' && performance.now() < deadline) value = await reader.cache.get('spin');
    expect(value).toBe('new');
    await written;
  });

  test('with the tree gone, reads fail unless they accept a stale copy, whose loop also yields', async () => {
    const doomed = await startTree({ leaseMs: 1000, heartbeatMs: 50, suspectAfterMs: 500 });
    onTestFinished(doomed.stop);
    const { cache } = await open({ endpoints: doomed.endpoints });
    await cache.set('k', 'last');
    doomed.stop();
    await until(() => refused(cache.get('k', { timeout: 50 }), 'UNAVAILABLE', doomed.endpoints[0]));
    expect(await cache.getEntry('k', { staleIfError: true })).toMatchObject({ value: 'last', stale: true });

    let turned = false;
    setTimeout(() => {
      turned = true;
    });
    for (let i = 0; i < 1e6 && !turned; i++) await cache.get('k', { staleIfError: true });
    expect(turned).toBe(true);
  });
});

test('bad input is rejected by name, and the client lives on', async () => {
  const { client, cache } = await open();
  function* endless() {
    for (let i = 0; ; i++) yield [`${i}`, i];
  }
  await refused(cache.get(7), 'INVALID', 'a key must be a string, not 7');
  await refused(cache.get(''), 'INVALID', 'empty');
  await refused(cache.get('k'.repeat(1025)), 'TOO_LARGE', '1 KiB');
  await refused(cache.get('k', null), 'INVALID', 'must be an object');
  await refused(cache.get('k', { critcal: true }), 'INVALID', '"critcal"');
  await refused(cache.get('k', { critical: 'yes' }), 'INVALID', 'critical');
  await refused(cache.getEntry('k', { minVersion: 1.5 }), 'INVALID', 'minVersion');
  await refused(cache.getMany('keys'), 'INVALID', 'iterable');
  await refused(cache.set('k', undefined), 'INVALID', 'undefined');
  await refused(cache.set('k', Buffer.alloc(2 ** 23 + 1)), 'TOO_LARGE', '8 MiB');
  await refused(cache.delete('k', { ifVersion: -1 }), 'INVALID', 'ifVersion');
  await refused(cache.setMany({ k: 1 }, { ifVersion: 1 }), 'INVALID', '"ifVersion"');
  await refused(cache.setMany(['k', 'v']), 'INVALID', 'pair');
  await refused(cache.setMany(endless()), 'TOO_LARGE', '10,000');
  await refused(client.sync({ timeout: 'soon' }), 'INVALID', '"soon"');
  await refused(client.sync({ signal: {} }), 'INVALID', 'AbortSignal');
  await refused(client.cache('nowhere').get('k'), 'UNKNOWN_CACHE', 'nowhere');
  expect(() => client.cache('a/b')).toThrow(TiercacheError);
  expect(await cache.get('k')).toBeUndefined();
});

test('one signal aborts many calls, and a write that was sent has an unknown outcome', async () => {
  const { cache } = await open();
  await cache.set('near', 1);
  const { held } = holdStorage();
  const controller = new AbortController();
  const { signal } = controller;
  const reads = Array.from({ length: 20 }, (_, i) => refused(cache.get(`abort${i}`, { signal }), 'ABORTED'));
  const write = refused(cache.set('abort', 1, { signal }), 'OUTCOME_UNKNOWN');
  await until(() => expect(held).toHaveLength(21));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  controller.abort();
  await Promise.all([...reads, write]);
  await refused(cache.get('near', { signal }), 'ABORTED');
  await refused(cache.set('near', 2, { signal }), 'ABORTED');
});

describe('connect', () => {
  test('reads TIERCACHE_CONNECT, and passes over a dead endpoint', async () => {
    const dead = await serve({ serving: true, tick() {} });
    dead.stop();
    vi.stubEnv('TIERCACHE_CONNECT', `${dead.address}, ${tree.endpoints[0]}`);
    onTestFinished(() => vi.unstubAllEnvs());
    const { client } = await open({ endpoints: undefined });
    expect(pathTo(client, 'l2')[1]).toBe('l2');
  });

  test('gives up on a silent endpoint at its timeout or signal, and hangs up', async () => {
    const hangUps = [];
    const silent = createTcpServer((socket) => hangUps.push(once(socket.resume(), 'close').catch(() => {})));
    await once(silent.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => silent.close());
    const endpoints = [`127.0.0.1:${silent.address().port}`];
    await refused(connect({ endpoints, timeout: 300 }), 'UNAVAILABLE', endpoints[0]);
    await refused(connect({ endpoints, signal: AbortSignal.timeout(100) }), 'ABORTED');
    await until(() => expect(hangUps.length).toBeGreaterThan(0));
    await Promise.all(hangUps);
  });

  test.each([
    ['endpoints', { endpoints: [] }],
    ['"l2"', { endpoints: ['l2'] }],
    ['"endpoint"', { endpoint: 'l2:1' }],
    ['maxBytes', { nearCache: { maxBytes: 'lots' } }],
    ['maxEntries', { nearCache: { maxEntries: 0 } }],
    ['s3-fifo', { nearCache: { eviction: 'toString' } }],
    ['timeout', { timeout: 0 }],
  ])('refuses a bad option, naming %s', (text, options) =>
    refused(connect({ endpoints: tree.endpoints, ...options }), 'INVALID', text),
  );
});

describe('close', () => {
  test('finishes calls under way, refuses new ones, and says goodbye', async () => {
    const { client, cache } = await open();
    const [id] = pathTo(client, 'near');
    const written = cache.set('closing', 1);
    const read = cache.getMany(Array(READ_WINDOW + 1).fill('unset'));
    const closed = client.close();
    await refused(cache.get('closing'), 'CLOSED');
    await Promise.all([written, read, closed, client.close()]);
    const left = tree.events.filter(({ type, child }) => type === 'child-left' && child?.id === id);
    expect(left).toMatchObject([{ clean: true }]);
    await refused(client.sync(), 'CLOSED');
  });

  test('fails calls that do not finish', async () => {
    const { client, cache } = await open();
    holdStorage();
    await Promise.all([
      refused(cache.get('stuck read'), 'CLOSED'),
      refused(cache.set('stuck write', 1), 'OUTCOME_UNKNOWN'),
      client.close(),
    ]);
  });
});
