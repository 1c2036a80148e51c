/** The stored index, purges and their sweep. */
import { cacheOf, MISSING, type Purge, type Tags } from '@tiercache/core';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { scratchFolder } from '../../test/support.ts';
import { checkFolder } from './check.ts';
import { Environment } from './environment.ts';
import { EmbeddedStore } from './store.ts';

const CACHES = ['a', 'a0', 'c'.repeat(64)];
const NAMES = ['k', 'k k', 'é'.repeat(512)];
const GROUPS = ['g', 'g h', 'a', '✓'.repeat(256)];
const KEYS = CACHES.flatMap((cache) => NAMES.map((name) => `${cache}/${name}`));

async function openStore(folder: string, caches = CACHES) {
  const environment = await Environment.open(folder);
  const store = new EmbeddedStore(environment, () => {}, new Set(caches));
  await store.purgeAbandonedDependents();
  const write = (changes) =>
    store.commit({ cache: 'a', now: 0, changes, removals: [], fill: false, receipt: undefined });
  return { store, write, close: () => environment.close() };
}

async function keysOf(entries) {
  const keys = [];
  for await (const { key } of entries) keys.push(key);
  return keys;
}

async function expectSound(folder: string) {
  const faults = [];
  const totals = await checkFolder(folder, (fault) => faults.push(fault));
  expect(faults).toEqual([]);
  return totals;
}

const oneOf = <T>(values: T[]) => fc.constantFrom(...values);
const maybe = <T>(values: fc.Arbitrary<T>) => fc.option(values, { nil: undefined, freq: 3 });
const tags = fc.record({ group: maybe(oneOf(GROUPS)), dependsOn: fc.array(oneOf(GROUPS), { maxLength: 3 }) });
const put = fc.record({ key: oneOf(KEYS), tags: maybe(tags), expiresAt: oneOf([undefined, undefined, 5, 50]) });
const steps = fc.oneof(
  { weight: 4, arbitrary: fc.record({ put: fc.uniqueArray(put, { minLength: 1, selector: ({ key }) => key }) }) },
  {
    weight: 3,
    arbitrary: fc.record({
      purge: fc.record({
        cache: oneOf([undefined, undefined, ...CACHES]),
        groups: fc.subarray(GROUPS, { maxLength: 2 }),
      }),
      back: oneOf([0, 0, 2]),
    }),
  },
  fc.record({ remove: oneOf(KEYS) }),
  fc.record({ sweep: oneOf([0, 10]) }),
  fc.record({ reopenWithout: maybe(oneOf(CACHES)) }),
);

type Model = Map<string, { version: number; tags?: Tags; expiresAt?: number }>;

async function expectSame(store: EmbeddedStore, model: Model) {
  const { queries } = store;
  const tagged = [...model].flatMap(([key, { version, tags }]) => (tags ? { key, version, tags } : []));
  const byKey = (list) => [...list].filter(Boolean).sort((a, b) => (a.key < b.key ? -1 : 1));
  const kinds = (list) => new Set(byKey(list).map(({ key, tags }) => `${cacheOf(key)} ${tags.group}`));
  expect(await Promise.all(KEYS.map(async (key) => (await store.load(key))?.version))).toEqual(
    KEYS.map((key) => model.get(key)?.version),
  );
  expect(byKey(KEYS.map(queries.tagsOf))).toEqual(byKey(tagged));
  for (const group of GROUPS) {
    const dependents = tagged.filter(({ tags }) => tags.dependsOn.includes(group));
    const sample = byKey(queries.sampleDependents(group));
    expect(byKey(queries.dependentsOf(group))).toEqual(byKey(dependents));
    expect(kinds(sample)).toEqual(kinds(dependents));
    expect(dependents).toEqual(expect.arrayContaining(sample));
    if (dependents.length > 0) expect(queries.mayHaveDependents(group)).toBe(true);
    expect([...queries.cachesWithDependents()]).toEqual(
      expect.arrayContaining(dependents.map(({ key }) => cacheOf(key))),
    );
  }
  for (const cache of CACHES) {
    const keys = [...model.keys()].filter((key) => cacheOf(key) === cache).sort();
    const groups = new Set(keys.flatMap((key) => model.get(key).tags?.group ?? []));
    expect(await store.keys(cache)).toEqual(keys);
    expect(await keysOf(store.entries(cache))).toEqual(keys);
    expect(new Set([...queries.groupsIn(cache)].filter(Boolean))).toEqual(groups);
  }
}

test('R24 writes, purges, sweeps and restarts agree with a model in memory', async () => {
  const property = fc.asyncProperty(fc.array(steps, { minLength: 10, maxLength: 25 }), async (script) => {
    const folder = scratchFolder();
    const model: Model = new Map();
    const removeWhere = (matches) => {
      for (const [key, entry] of model) if (matches(key, entry)) model.delete(key);
    };
    let opened = await openStore(folder);
    let version = 2;
    try {
      for (const step of script) {
        version++;
        if ('put' in step) {
          await opened.write(step.put.map((each) => ({ ...each, kind: 'text', data: 'v', version })));
          for (const each of step.put) model.set(each.key, { ...each, version });
        } else if ('remove' in step) {
          await opened.write([
            { key: step.remove, ...MISSING, version, ifVersion: model.get(step.remove)?.version ?? 0 },
          ]);
          model.delete(step.remove);
        } else if ('purge' in step) {
          const purge: Purge = { ...step.purge, version: version - step.back };
          await opened.store.purge(purge);
          const isInScope = (key, tags) =>
            cacheOf(key) === purge.cache || tags?.dependsOn.some((group) => purge.groups.includes(group));
          removeWhere((key, entry) => entry.version <= purge.version && isInScope(key, entry.tags));
        } else if ('sweep' in step) {
          await opened.store.expire(step.sweep);
          removeWhere((_, { expiresAt }) => expiresAt <= step.sweep);
        } else {
          await opened.close();
          await (
            await openStore(
              folder,
              CACHES.filter((cache) => cache !== step.reopenWithout),
            )
          ).close();
          opened = await openStore(folder);
          removeWhere((key, { tags }) => cacheOf(key) === step.reopenWithout && tags?.dependsOn.length > 0);
        }
        await expectSame(opened.store, model);
      }
      while (await opened.store.expire(0));
    } finally {
      await opened.close();
    }
    expect(await expectSound(folder)).toEqual({ entries: model.size, pendingPurges: 0 });
  });
  await fc.assert(property, { numRuns: 25 });
}, 120_000);

test.each([
  ['equal tags, and a purge of their other group', () => 'other', { groups: ['other'] }],
  ['a group each, and a purge of the shared group', (i) => `own ${i}`, { groups: ['shared'] }],
  ['a group each, and a purge of the cache', (i) => `own ${i}`, { cache: 'a', groups: [] }],
])('many dependents take few steps, and their sweep resumes after a restart: %s', async (_, other, scope) => {
  const folder = scratchFolder();
  const first = await openStore(folder);
  const dependent = (i: number, version: number) => ({
    key: `a/${i}`,
    kind: 'text',
    data: 'v',
    version,
    tags: { group: 'g', dependsOn: ['shared', other(i)] },
  });
  await first.write(Array.from({ length: 1500 }, (_, i) => dependent(i, 1)));
  const { queries } = first.store;
  expect([...queries.sampleDependents('shared')]).toHaveLength(1);
  expect([...queries.groupsIn('a')]).toEqual(['g']);

  const before = await first.store.prepareSnapshot();
  await before.take();
  await first.store.purge({ ...scope, version: 2 });
  await first.write([dependent(999, 3)]);
  const after = await first.store.prepareSnapshot();
  await after.take();
  const walk = [...queries.dependentsOf('shared')];
  expect(walk.length).toBeLessThanOrEqual(2);
  expect(walk.filter(Boolean)).toMatchObject([{ key: 'a/999', version: 3 }]);
  expect(await first.store.expire(0)).toBe(true);
  expect(await keysOf(before.entries('a'))).toHaveLength(1500);
  expect(await keysOf(after.entries('a'))).toEqual(['a/999']);
  await Promise.all([before.close(), after.close()]);
  await first.close();
  const partway = await expectSound(folder);
  expect(partway.pendingPurges).toBe(1);
  expect(partway.entries).toBeGreaterThan(1);
  expect(partway.entries).toBeLessThan(1500);

  const second = await openStore(folder);
  expect(await second.store.keys('a')).toEqual(['a/999']);
  while (await second.store.expire(0));
  await second.close();
  expect(await expectSound(folder)).toEqual({ entries: 1, pendingPurges: 0 });
});
