import { describe, expect, test } from 'vitest';
import { eventually, FORK, freshKey, freshKeys, PATIENT, track, useCluster } from '../support/index.ts';

const SMALL_BYTES = 256 * 1024;
const MIB = 2 ** 20;

const cluster = useCluster({
  nodes: { ...FORK, 'l2-small': { parent: 'l1-1', maxBytes: '256kb' } },
  timings: PATIENT,
});

/** A client with a copy of `key` = 'old', on a link that the test can hold. */
async function holderOf(key) {
  const proxy = await cluster.proxyTo('l2-1');
  const client = await cluster.connect([proxy]);
  const cache = client.cache('default');
  const { version } = await cache.set(key, 'old');
  expect(await cache.getEntry(key)).toMatchObject({ value: 'old', source: 'near' });
  return { proxy, client, cache, version };
}

/** Starts a CritWrite of 'new' that keeps `key` locked until `unlock`, as one holder's acknowledgement is held up. */
async function lock(key, options = {}) {
  const holder = await holderOf(key);
  const writer = await cluster.cache('l2-2');
  holder.proxy.hold('up');
  const write = track(writer.set(key, 'new', { critical: true, ...options }));
  await eventually(async () => expect(await cluster.node('l2-1').copy(key)).toMatchObject({ state: 'frozen' }));
  return { holder, write, unlock: () => holder.proxy.restore() };
}

describe('Read', () => {
  test('is answered by the nearest tier that has a copy, and fills the tiers below it', async () => {
    const key = freshKey();
    const { version } = await cluster.node('l2-2').set(key, 'value');
    const first = await cluster.cache('l2-1');
    const neighbour = await cluster.cache('l2-1');
    const cousin = await cluster.cache('l2-small');

    for (const [reader, source] of [
      [first, 'database'],
      [first, 'near'],
      [neighbour, 'l2'],
      [cousin, 'l1'],
    ]) {
      expect(await reader.getEntry(key)).toEqual({ value: 'value', version, source, stale: false });
    }
  });

  test.each([
    ['text', 'naïve 🌳'],
    ['empty text', ''],
    ['text that looks like JSON', '{"a":1}'],
    ['JSON', { list: [1, null, 'x'], flag: false }],
    ['null', null],
  ])('gives %s back as it was written', async (_, value) => {
    const key = freshKey();
    await (await cluster.cache('l2-2')).set(key, value);
    const reader = await cluster.cache('l2-1');
    expect([await reader.get(key), await reader.get(key)]).toEqual([value, value]);
  });

  test('gives bytes back, untouched by what callers do to them', async () => {
    const key = freshKey();
    const bytes = Uint8Array.of(0, 128, 255);
    await (await cluster.cache('l2-2')).set(key, bytes);
    const reader = await cluster.cache('l2-1');
    (await reader.get(key)).fill(7);
    expect([...(await reader.get(key))]).toEqual([0, 128, 255]);
  });

  test('finds an unknown key missing, caches that, and sees the key once it is written (R1)', async () => {
    const key = freshKey();
    const reader = await cluster.cache('l2-1');
    expect(await reader.get(key)).toBeUndefined();
    expect(await reader.get(key, { critical: true })).toBeUndefined();
    expect(await cluster.node('l2-1').getEntry(key)).toMatchObject({ value: undefined, source: 'l2' });

    await cluster.node('l2-2').set(key, 'born', { critical: true });
    expect(await reader.get(key)).toBe('born');
  });

  test('getMany gives hits, misses and repeats in the order asked', async () => {
    const [warm, cold, absent] = freshKeys(3);
    const reader = await cluster.cache('l2-1');
    await reader.set(warm, 'warm');
    await cluster.node('l2-2').set(cold, 'cold');
    expect(await reader.getMany([cold, absent, warm, cold])).toEqual(['cold', undefined, 'warm', 'cold']);
  });

  test('concurrent misses from many clients make one fetch (R6)', async () => {
    const key = freshKey();
    await cluster.node('l2-2').set(key, 'value');
    const readers = await Promise.all(
      ['l2-1', 'l2-1', 'l2-small', 'l2-small'].map((id) => cluster.cache(id, { nearCache: false })),
    );
    await Promise.all(readers.map((reader) => reader.get(freshKey())));
    const db = cluster.node('db');
    const before = await db.measure('reads');

    await db.admin.delay(300, { on: 'read' });
    const values = await Promise.all(readers.flatMap((reader) => Array.from({ length: 25 }, () => reader.get(key))));

    expect(values).toEqual(Array(100).fill('value'));
    expect((await db.measure('reads')) - before).toBe(1);
  });
});

describe('Write', () => {
  test('updates the copies of holders, and puts none anywhere else (R3)', async () => {
    const key = freshKey();
    const holder = await holderOf(key);
    const { version } = await cluster.node('l2-2').set(key, 'new');
    await holder.client.sync();
    await cluster.node('l2-small').admin.catchUp();

    expect(version).toBeGreaterThan(holder.version);
    expect(await holder.cache.getEntry(key)).toMatchObject({ value: 'new', version, source: 'near' });
    expect(await cluster.node('l2-2').copy(key)).toMatchObject({ value: 'new', version });
    expect(await cluster.node('l2-small').copy(key)).toBeUndefined();
  });

  test('writes issued without waiting apply in their order (G5)', async () => {
    const key = freshKey();
    const cache = await cluster.cache('l2-1');
    const written = await Promise.all(
      Array.from({ length: 50 }, (_, i) => cache.set(key, `v${i}`, { critical: i % 7 === 0 })),
    );
    const versions = written.map(({ version }) => version);
    expect(versions).toEqual([...new Set(versions)].sort((a, b) => a - b));
    await cluster.expectEverywhere({ [key]: 'v49' });
  });

  test.each([false, true])('delete (critical: %s) removes the key, and no version returns (R1)', async (critical) => {
    const key = freshKey();
    const holder = await holderOf(key);
    const writer = await cluster.cache('l2-2');
    await writer.delete(key, { critical });
    if (!critical) await holder.client.sync();

    expect(await holder.cache.get(key)).toBeUndefined();
    await cluster.expectEverywhere({ [key]: undefined });
    expect((await writer.set(key, 'again')).version).toBeGreaterThan(holder.version);
  });

  test.each([false, true])('ifVersion (critical: %s) lets exactly one of two rivals win', async (critical) => {
    const key = freshKey();
    const rivals = [await cluster.cache('l2-1'), await cluster.cache('l2-2')];
    const { version } = await rivals[0].set(key, 'start', { ifVersion: 0 });
    await expect(rivals[1].set(key, 'again', { ifVersion: 0 })).rejects.toMatchObject({ code: 'CONFLICT' });

    const outcomes = await Promise.allSettled(
      rivals.map((rival, i) => rival.set(key, `rival ${i}`, { ifVersion: version, critical })),
    );

    const winner = outcomes.findIndex(({ status }) => status === 'fulfilled');
    expect(outcomes[1 - winner]).toMatchObject({ status: 'rejected', reason: { code: 'CONFLICT' } });
    await cluster.expectEverywhere({ [key]: `rival ${winner}` });
  });

  test('setMany commits its keys under one version', async () => {
    const keys = freshKeys(3);
    const reader = await cluster.cache('l2-1');
    await reader.getMany(keys);
    const writer = await cluster.cache('l2-2');
    const { version } = await writer.setMany(
      keys.map((key) => [key, `of ${key}`]),
      { critical: true },
    );
    for (const key of keys) expect(await reader.getEntry(key)).toMatchObject({ value: `of ${key}`, version });
  });
});

describe('while pushes are late', () => {
  /** A holder of 'old' whose L2 has not yet been told of 'new'. */
  async function behind(key) {
    const holder = await holderOf(key);
    await cluster.node('l2-1').admin.delay(400, { on: 'update' });
    const { version } = await cluster.node('l2-2').set(key, 'new');
    return { ...holder, version };
  }

  test('a Write is acknowledged without waiting for its holders (R3)', async () => {
    const key = freshKey();
    const holder = await holderOf(key);
    holder.proxy.hold();
    await cluster.node('l2-2').set(key, 'new');
    expect(await holder.cache.get(key)).toBe('old');
    holder.proxy.restore();
    await eventually(async () => expect(await holder.cache.get(key)).toBe('new'));
  });

  test("CritRead gives the database's value (G2)", async () => {
    const key = freshKey();
    const { cache, version } = await behind(key);
    expect(await cache.getEntry(key, { critical: true })).toMatchObject({ value: 'new', version, source: 'database' });
    expect(await cache.get(key)).toBe('new');
  });

  test('minVersion passes over older copies (R9)', async () => {
    const key = freshKey();
    const { cache, version: minVersion } = await behind(key);
    const reads = [cache.get(key, { minVersion }), cluster.node('l2-1').get(key, { minVersion })];
    expect(await Promise.all(reads)).toEqual(['new', 'new']);
  });

  test('sync waits for them (R9)', async () => {
    const key = freshKey();
    const { client, cache } = await behind(key);
    await client.sync();
    expect(await cache.get(key)).toBe('new');
  });

  test('a client sees its own write and its own delete at once (G5)', async () => {
    const key = freshKey();
    const { cache, proxy } = await holderOf(key);
    proxy.delay(100, 'down');
    await cluster.node('l2-2').set(key, 'theirs');
    await cache.set(key, 'mine');
    expect(await cache.get(key)).toBe('mine');

    await cluster.node('l2-2').set(key, 'theirs');
    await cache.delete(key);
    expect(await cache.get(key)).toBeUndefined();
  });

  test("a read's late reply never replaces a newer value", async () => {
    const key = freshKey();
    const writer = cluster.node('l2-2');
    await writer.set(key, 'old');
    const proxy = await cluster.proxyTo('l2-1');
    const client = await cluster.connect([proxy]);
    await client.sync();

    proxy.hold('down');
    const early = client.cache('default').get(key);
    await eventually(async () => expect(await cluster.node('l2-1').copy(key)).toMatchObject({ value: 'old' }));
    await writer.set(key, 'new');
    proxy.restore();

    expect(await early).toBe('old');
    await client.sync();
    expect(await client.cache('default').getEntry(key)).toMatchObject({ value: 'new', source: 'near' });
  });
});

describe('CritWrite', () => {
  test('leaves no older value in any near cache (G3)', async () => {
    const key = freshKey();
    const writer = await cluster.cache('l2-2');
    const readers = await Promise.all(['l2-1', 'l2-2', 'l2-small'].map((id) => cluster.cache(id)));
    for (let round = 0; round < 30; round++) {
      await writer.set(key, round, { critical: true });
      expect(await Promise.all(readers.map((reader) => reader.get(key)))).toEqual([round, round, round]);
    }
  });

  test('waits for the last holder, while Read and CritRead give the committed value (R4, R5)', async () => {
    const key = freshKey();
    const { holder, write, unlock } = await lock(key);
    const reader = await cluster.cache('l2-small');
    expect(await reader.get(key)).toBe('old');
    expect(await reader.get(key, { critical: true })).toBe('old');
    expect(await cluster.node('l2-1').get(key)).toBe('old');
    expect(write.settled).toBe(false);

    unlock();
    await write.promise;
    expect([await reader.get(key), await holder.cache.get(key)]).toEqual(['new', 'new']);
  });

  test.each([false, true])('makes a later write (critical: %s) of its key queue', async (critical) => {
    const key = freshKey();
    const { write, unlock } = await lock(key);
    const client = await cluster.connect('l2-small');
    const later = track(client.cache('default').set(key, 'later', { critical }));
    await client.cache('default').set(freshKey(), 'another key goes ahead', { critical: true });
    expect(later.settled).toBe(false);

    unlock();
    expect((await later.promise).version).toBeGreaterThan((await write.promise).version);
    await cluster.expectEverywhere({ [key]: 'later' });
  });

  test.each([false, true])('makes a noWait write (critical: %s) of its key fail', async (critical) => {
    const key = freshKey();
    const { write, unlock } = await lock(key);
    const rival = await cluster.cache('l2-small');
    await expect(rival.set(key, 'refused', { critical, noWait: true })).rejects.toMatchObject({ code: 'CONFLICT' });

    unlock();
    await write.promise;
    await cluster.expectEverywhere({ [key]: 'new' });
  });

  test('aborts at its deadline, thaws the old value and frees the key (R4)', async () => {
    const key = freshKey();
    const { holder, write, unlock } = await lock(key, { timeout: 1500 });
    await expect(write.promise).rejects.toMatchObject({ code: 'ABORTED' });

    unlock();
    await holder.client.sync();
    expect(await cluster.node('l2-1').copy(key)).toEqual({ state: 'live', value: 'old', version: holder.version });
    expect(await holder.cache.getEntry(key)).toMatchObject({ value: 'old', source: 'near' });
    await cluster.expectEverywhere({ [key]: 'old' });

    await cluster.node('l2-2').set(key, 'next', { critical: true, noWait: true });
    expect(await holder.cache.get(key)).toBe('next');
  });

  test('waits for an L1 that is slow to pass the revoke on', async () => {
    const key = freshKey();
    const holder = await holderOf(key);
    await cluster.node('l1-1').admin.delay(300, { on: 'revoke' });
    await cluster.node('l2-2').set(key, 'new', { critical: true });
    expect(await holder.cache.get(key)).toBe('new');
  });
});

describe('a bounded cache', () => {
  async function overflow(id) {
    const keys = freshKeys(200);
    const values = keys.map((key) => key.padEnd(4096, '.'));
    const cache = await cluster.cache(id, { nearCache: false });
    await Promise.all(keys.map((key, i) => cache.set(key, values[i])));
    expect(await cache.getMany(keys)).toEqual(values);
  }

  test('evicts to stay within maxBytes, and tells its parent (R7)', async () => {
    await overflow('l2-small');
    const small = cluster.node('l2-small');
    expect(await small.measure('copyBytes')).toBeLessThanOrEqual(SMALL_BYTES);
    expect(await small.measure('copyBytes')).toBeGreaterThan(SMALL_BYTES / 2);
    await eventually(async () => {
      const { children } = await cluster.node('l1-1').status();
      expect(children.find(({ id }) => id === small.id).heldKeys).toBe(await small.measure('copies'));
    });
  });

  test('still revokes a key that it has evicted but a child holds (R7)', async () => {
    const key = freshKey();
    const holder = await cluster.cache('l2-small');
    await holder.set(key, 'old');
    await overflow('l2-small');
    expect(await cluster.node('l2-small').copy(key)).toBeUndefined();
    expect(await holder.getEntry(key)).toMatchObject({ value: 'old', source: 'near' });

    await cluster.node('l2-2').set(key, 'new', { critical: true });
    expect(await holder.get(key)).toBe('new');
  });

  test('drops its copy of a value that grows past what it keeps', async () => {
    const key = freshKey();
    const client = await cluster.connect('l2-small', { nearCache: { maxBytes: '64kb' } });
    const reader = client.cache('default');
    await reader.set(key, 'small');
    expect(await cluster.node('l2-small').copy(key)).toMatchObject({ value: 'small' });

    await cluster.node('l2-2').set(key, 'x'.repeat(2 * SMALL_BYTES));
    await client.sync();

    const { value, source } = await reader.getEntry(key);
    expect({ length: value.length, source }).toEqual({ length: 2 * SMALL_BYTES, source: 'l1' });
    expect(await cluster.node('l2-small').copy(key)).toBeUndefined();
  });
});

describe('limits', () => {
  test('the longest key and the largest value cross the whole tree', async () => {
    const key = freshKey().padEnd(1024, 'k');
    const value = Buffer.alloc(8 * MIB, 'tiercache');
    await (await cluster.cache('l2-2')).set(key, value);
    expect(value.equals(await (await cluster.cache('l2-1')).get(key))).toBe(true);
  });

  test('a request past one is refused by name, and the link lives on', async () => {
    const key = freshKey();
    const { client, cache, proxy } = await holderOf(key);
    const tooMany = freshKeys(10_001).map((each) => [each, 'x']);

    for (const [call, code, message] of [
      [() => cache.get('k'.repeat(1025)), 'TOO_LARGE', '1 KiB'],
      [() => cache.set(key, Buffer.alloc(8 * MIB + 1)), 'TOO_LARGE', '8 MiB'],
      [() => cache.setMany(tooMany), 'TOO_LARGE', '10,000'],
      [() => cache.set('', 'x'), 'INVALID', 'empty'],
      [() => client.cache('nowhere').get(key), 'UNKNOWN_CACHE', 'nowhere'],
      [() => client.cache('nowhere').set(key, 'x'), 'UNKNOWN_CACHE', 'nowhere'],
    ]) {
      await expect(call()).rejects.toMatchObject({ code, message: expect.stringContaining(message) });
    }

    expect(await cache.get(key, { critical: true })).toBe('old');
    expect(proxy.connections).toBe(1);
  });
});
