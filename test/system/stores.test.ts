import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { expectNoIncrement, testCounters } from '../support/counters.ts';
import {
  CHAIN,
  eventually,
  expiryDeadline,
  freshKey,
  freshKeys,
  startApp,
  track,
  until,
  untilTime,
  useCluster,
} from '../support/index.ts';

const MEMORY_BYTES = 64 * 1024;
const cluster = useCluster({
  nodes: { ...CHAIN, 'l2-2': { parent: 'l1-1' } },
  modules: { 'source.mjs': new URL('../support/folder-store.js', import.meta.url) },
  file: {
    caches: {
      bounded: { store: 'memory', maxBytes: MEMORY_BYTES, eviction: 'lru' },
      rows: { store: 'module', path: './source.mjs', timeout: '50s' },
      hasty: { store: 'module', path: './source.mjs', timeout: '200ms' },
      placed: { store: 'embedded', placement: ['l2-1'] },
      restless: { store: 'embedded', idle: '500ms' },
    },
  },
});

const file = (key, kind) => join(cluster.dir, `${key}.${kind}`);
const read = (key, kind) => (existsSync(file(key, kind)) ? readFileSync(file(key, kind), 'utf8') : undefined);

/** What is behind the module store. */
const source = {
  put: (key, value) => writeFileSync(file(key, 'row'), JSON.stringify(value)),
  get: (key) => read(key, 'row') && JSON.parse(read(key, 'row')),
  calls: (key) => read(key, 'calls')?.trimEnd().split('\n') ?? [],
  /** Gives the function that ends the fault. */
  make(key, fault) {
    writeFileSync(file(key, fault), '');
    return () => rmSync(file(key, fault));
  },
};

/** One cache, through a client at each L2. */
const atBoth = (name) => Promise.all(['l2-1', 'l2-2'].map(async (id) => (await cluster.connect(id)).cache(name)));

async function holdersOf(key, cache) {
  const ids = ['l1-1', 'l2-1', 'l2-2'];
  const copies = await Promise.all(ids.map((id) => cluster.node(id).copy(key, cache)));
  return ids.filter((_, index) => copies[index]);
}

describe.each(['default', 'bounded'])('increment in the cache %s', (name) => {
  testCounters(name, () => cluster.connect('l2-1'));
});

test('increments in flight when the database is killed are each applied once, and return their own numbers', async () => {
  const cache = (await cluster.connect('l2-1')).cache();
  const key = freshKey();
  const sums: number[] = [];
  let goal = Infinity;
  const count = async () => {
    while (sums.length < goal) sums.push(await cache.increment(key, 1, { timeout: 40_000 }));
  };
  const restart = async () => {
    await until('some increments have succeeded', () => sums.length >= 200);
    await cluster.node('db').kill();
    await cluster.node('db').start();
    goal = sums.length + 200;
  };
  await Promise.all([restart(), ...Array.from({ length: 32 }, count)]);
  expect(sums.sort((a, b) => a - b)).toEqual(sums.map((_, i) => i + 1));
  expect(await cache.get(key, { critical: true })).toBe(sums.length);
});

test('a module cache refuses increment, and says why', async () => {
  await expectNoIncrement(await cluster.connect('l2-1'), 'rows', /other programs can write its source/);
});

test('a database restart keeps the TTLs and dependencies of embedded entries, and empties a memory cache', async () => {
  const client = await cluster.connect('l2-1');
  const [cache, memory] = [client.cache(), client.cache('bounded')];
  const [brief, lasting, dependent, volatile, group] = freshKeys(5);
  await cache.set(lasting, 'lasting', { ttl: '1h' });
  await cache.set(dependent, 'dependent', { dependsOn: [group] });
  await memory.set(volatile, 'volatile');
  await cache.set(brief, 'brief', { ttl: 2000 });
  const end = expiryDeadline(2000);

  await cluster.node('db').restart();
  expect(await cache.getMany([lasting, dependent], { critical: true })).toEqual(['lasting', 'dependent']);
  await client.sync();
  expect([await memory.get(volatile), await memory.get(volatile, { critical: true })]).toEqual([undefined, undefined]);

  await client.invalidate(group);
  await untilTime(end);
  await cluster.expectEverywhere({ [brief]: undefined, [dependent]: undefined, [lasting]: 'lasting' });
});

test('a memory cache keeps within its bound, and no tier serves what it has evicted', async () => {
  const client = await cluster.connect('l2-1');
  const [cache, keys, value] = [client.cache('bounded'), freshKeys(256), 'x'.repeat(1024)];
  await Promise.all(keys.map((key) => cache.set(key, value)));
  await client.sync();
  const cached = await cache.getMany(keys);
  const stored = await cache.getMany(keys, { critical: true });

  const keptBytes = stored.filter(Boolean).length * value.length;
  expect(keptBytes).toBeLessThanOrEqual(MEMORY_BYTES);
  expect(keptBytes).toBeGreaterThan(MEMORY_BYTES / 2);
  expect(cached.map(Boolean)).toEqual(stored.map(Boolean));
});

describe('a module store', () => {
  test('is read through once, and again by a CritRead', async () => {
    const [[here, there], key] = [await atBoth('rows'), freshKey()];
    source.put(key, { price: 1 });
    expect([await here.get(key), await there.get(key)]).toEqual([{ price: 1 }, { price: 1 }]);
    expect(source.calls(key)).toEqual(['load']);
    source.put(key, { price: 2 });
    expect(await there.get(key, { critical: true })).toEqual({ price: 2 });
  });

  test('is written through', async () => {
    const [[here, there], key] = [await atBoth('rows'), freshKey()];
    await here.set(key, { price: 3 }, { critical: true });
    expect([source.get(key), await there.get(key)]).toEqual([{ price: 3 }, { price: 3 }]);
    await here.delete(key, { critical: true });
    expect([source.get(key), await there.get(key)]).toEqual([undefined, undefined]);
  });

  test.each([[false], [true]])('that fails a write (critical: %s) leaves reads matching it', async (critical) => {
    const [[here, there], key] = [await atBoth('rows'), freshKey()];
    await here.set(key, 'stored');
    expect(await there.get(key)).toBe('stored');
    const endFault = source.make(key, 'fail');
    await expect(here.set(key, 'attempt', { critical })).rejects.toMatchObject({
      code: expect.stringMatching(/^(STORE_FAILED|OUTCOME_UNKNOWN)$/),
      message: expect.stringContaining('the source refuses'),
    });
    endFault();
    const reads = [here.get(key), there.get(key), there.get(key, { critical: true })];
    expect(await Promise.all(reads)).toEqual(['stored', 'stored', 'stored']);
  });

  test('that fails a read gives STORE_FAILED, and is asked again', async () => {
    const [[cache], key] = [await atBoth('rows'), freshKey()];
    source.put(key, 'stored');
    const endFault = source.make(key, 'fail');
    await expect(cache.get(key)).rejects.toMatchObject({ code: 'STORE_FAILED' });
    endFault();
    expect(await cache.get(key)).toBe('stored');
  });

  test('that hangs holds up no other cache, even for the same client', async () => {
    const [client, reading, writing, other] = [await cluster.connect('l2-1'), ...freshKeys(3)];
    const faultEnders = [reading, writing].map((key) => source.make(key, 'hang'));
    const [rows, timeout] = [client.cache('rows'), '50s'];
    const hung = [track(rows.get(reading, { timeout })), track(rows.set(writing, 'slow', { timeout }))];
    await until('both calls hang', () => [reading, writing].every((key) => source.calls(key).length > 0));

    for (const cache of [client.cache(), client.cache('bounded')]) {
      await cache.set(other, 'quick', { critical: true });
      expect(await cache.get(other, { critical: true })).toBe('quick');
    }
    expect(hung.map(({ settled }) => settled)).toEqual([false, false]);
    for (const endFault of faultEnders) endFault();
    await Promise.all(hung.map(({ promise }) => promise));
    expect(source.get(writing)).toBe('slow');
  });

  test("that outlasts its timeout fails a read, and leaves a write's outcome unknown, and its late value is then seen", async () => {
    const [[here, there], reading, writing] = [await atBoth('hasty'), ...freshKeys(2)];
    source.put(writing, 'old');
    expect(await there.get(writing)).toBe('old');
    const faultEnders = [reading, writing].map((key) => source.make(key, 'hang'));
    await Promise.all([
      expect(here.get(reading)).rejects.toMatchObject({ code: 'STORE_FAILED' }),
      expect(here.set(writing, 'late')).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' }),
    ]);
    for (const endFault of faultEnders) endFault();
    await eventually(async () => expect([await here.get(writing), await there.get(writing)]).toEqual(['late', 'late']));
  });
});

describe('a transaction', () => {
  test('whose client dies once prepared is rolled back in the embedded store, and dropped from a module', async () => {
    const [client, keys] = [await cluster.connect('l2-2'), freshKeys(2)];
    const [embedded, rows] = [client.cache(), client.cache('rows')];
    for (const cache of [embedded, rows]) await cache.setMany(keys.map((key) => [key, 'old']));
    const app = startApp(cluster.node('l2-1'), 'prepare', { caches: ['default', 'rows'], keys, value: 'new' });
    expect(await app.next()).toBe('prepared');
    await expect(embedded.set(keys[0], 'blocked', { noWait: true })).rejects.toMatchObject({ code: 'CONFLICT' });

    // The application's own commit, which is its last act.
    for (const key of keys) source.put(key, 'committed at the source');
    await app.kill();
    await eventually(async () => expect(await rows.getMany(keys)).toEqual(keys.map(() => 'committed at the source')));
    expect(source.calls(keys[0]).filter((call) => call !== 'load')).toEqual(['store']);
    await embedded.set(keys[0], 'unlocked');
    expect(await embedded.getMany(keys, { critical: true })).toEqual(['unlocked', 'old']);
  });

  test.each([
    ['default', 'bounded'],
    ['default', 'rows'],
    ['rows', 'hasty'],
  ])('that writes to both %s and %s is refused, and changes neither', async (...names) => {
    const [client, key] = [await cluster.connect('l2-1'), freshKey()];
    const writeBoth = (tx) => Promise.all(names.map((name) => tx.cache(name).set(key, 'split')));
    await expect(client.transaction(writeBoth)).rejects.toMatchObject({ code: 'INVALID' });
    for (const name of names) expect(await client.cache(name).has(key, { critical: true })).toBe(false);
  });
});

test('placement leaves copies only where it allows, and the rest still read the current value', async () => {
  const [[here, there], key] = [await atBoth('placed'), freshKey()];
  for (const value of ['first', 'second']) {
    await there.set(key, value, { critical: true });
    expect([await here.get(key), await there.get(key)]).toEqual([value, value]);
  }
  await eventually(async () => expect(await here.getEntry(key)).toMatchObject({ source: 'l2' }));
  expect(await there.getEntry(key)).toMatchObject({ source: 'database' });
  expect(await holdersOf(key, 'placed')).toEqual(['l2-1']);
});

test('idle drops unread copies from every tier, and leaves the entry', async () => {
  const [client, key] = [await cluster.connect('l2-1'), freshKey()];
  await client.cache().set(key, 'settled');
  const cache = client.cache('restless');
  await cache.set(key, 'stored');
  await eventually(async () => {
    expect(await cache.get(key, { critical: true })).toBe('stored');
    expect(await holdersOf(key, 'restless')).toEqual(['l1-1', 'l2-1']);
  });

  await eventually(async () => expect(await holdersOf(key, 'restless')).toEqual([]));
  await eventually(async () => expect(await holdersOf(key, 'default')).toEqual(['l1-1', 'l2-1']));
  expect(await cache.getEntry(key)).toMatchObject({ value: 'stored', source: 'database' });
});

test('a module write that lands after its timeout removes what was loaded from the old source meanwhile', async () => {
  const [client, [key, page]] = [await cluster.connect('l2-1'), freshKeys(2)];
  const render = () => client.cache().getOrLoad(page, () => source.get(key), { dependsOn: ['hasty'] });
  source.put(key, 'old');
  const endFault = source.make(key, 'hang');
  await expect(client.cache('hasty').set(key, 'new')).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
  expect([await render(), await client.cache().get(page)]).toEqual(['old', 'old']);

  endFault();
  await eventually(async () => expect(await render()).toBe('new'));
});
