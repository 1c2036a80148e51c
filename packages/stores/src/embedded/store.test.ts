import { type Commit, MISSING } from '@tiercache/core';
import { open as openLmdb } from 'lmdb';
import { expect, test, vi } from 'vitest';
import { open } from '../../test/support.ts';
import { text } from '../../test/writer.ts';

const LATER = Date.now() + 3_600_000;
const TAGS = { group: 'é', dependsOn: ['users'] };

async function reopen(store, options = {}) {
  await store.opened.close();
  return open(store.folder, options);
}

async function rowsIn(folder: string, table: string) {
  const root = openLmdb({ path: folder, noSubdir: false, overlappingSync: false });
  const count = root.openDB(table, { keyEncoding: 'binary' }).getKeysCount();
  await root.close();
  return count;
}

test('expiry and tags survive a restart, and go with the entry that had them', async () => {
  const store = await open();
  const names = ['kept', 'plain', 'deleted', 'removed'];
  await store.commit(names.map((name) => ({ ...text(name, 'v'), expiresAt: LATER, tags: TAGS })));
  const changes = [text('plain', 'w'), { key: 'default/deleted', ...MISSING }, { ...text('', 'x'), key: 'other/a' }];
  await store.commit(changes, {}, { removals: ['default/removed'], receipt: undefined });

  const again = await reopen(store);
  expect(again.opened.recovered.tagged).toEqual([{ key: 'default/kept', version: 1, tags: TAGS }]);
  expect(again.opened.recovered.receipts).toHaveLength(1);
  expect(await again.load('kept')).toEqual({ version: 1, kind: 'text', data: 'v', expiresAt: LATER });
  again.opened.storage.expire(LATER);
  await vi.waitFor(async () => expect(await again.keys()).toEqual(['default/plain']), 10_000);
  expect(again.dropped).toEqual([['default/kept', 1]]);
  expect(await again.keys('other')).toEqual(['other/a']);
  expect((await reopen(again)).opened.recovered.tagged).toEqual([]);
});

test.each([
  ['an expiry', { expiresAt: LATER }, 'expiries'],
  ['tags', { tags: TAGS }, 'tagged'],
])('a plain write after a restart takes an entry with %s out of its index', async (_what, parts, index) => {
  const store = await open();
  await store.commit([{ ...text('a', 'old'), ...parts }]);
  await store.opened.close();
  expect(await rowsIn(store.folder, index)).toBe(1);

  const again = await open(store.folder);
  await again.commit([text('a', 'new')]);
  expect(await again.load('a')).toEqual({ version: 2, kind: 'text', data: 'new' });
  await again.opened.close();
  expect(await rowsIn(store.folder, index)).toBe(0);
});

test('R23 a commit with superseded writes keeps the last value and every receipt across a restart', async () => {
  const store = await open();
  const write = (client: string, seq: number, version: number): Commit => ({
    cache: 'default',
    now: Date.now(),
    changes: [{ ...text('hot', `v${version}`), version }],
    removals: [],
    fill: false,
    receipt: { client, seq, lowWatermark: 1, version, keyChecksums: [7] },
  });
  const superseded = [write('alice', 1, 1), write('bob', 1, 2), write('alice', 2, 3)];
  const last = write('carol', 1, 4);
  expect(
    await new Promise((done) => store.opened.storage.commit([{ ...last, superseded }], (_, error) => done(error))),
  ).toBeUndefined();

  const again = await reopen(store);
  expect(await again.load('hot')).toEqual({ version: 4, kind: 'text', data: 'v4' });
  expect(again.opened.recovered.receipts).toEqual([...superseded, last].map(({ receipt }) => receipt));
});

test('one call frees more expired entries than fit in a step', async () => {
  const store = await open();
  await store.commit(Array.from({ length: 2500 }, (_, i) => ({ ...text(`${i}`, 'v'), expiresAt: LATER - i })));
  expect(await store.keys()).toHaveLength(2500);
  store.opened.storage.expire(LATER - 1);
  await vi.waitFor(async () => expect(await store.keys()).toEqual(['default/0']), 10_000);
  expect(store.dropped).toHaveLength(2499);
});

test.each(['before', 'after', 'from within'])('a write made %s a sweep outlives it', async (when) => {
  const { commit, opened, load, keys } = await open();
  await commit(['a', 'witness'].map((name) => ({ ...text(name, 'old'), expiresAt: LATER })));
  let write;
  const rewrite = () => (write ??= commit([text('a', 'new')]));
  if (when === 'before') rewrite();
  opened.storage.onDrop(rewrite);
  opened.storage.expire(LATER);
  if (when === 'after') rewrite();
  await vi.waitFor(async () => expect(await keys()).not.toContain('default/witness'), 10_000);
  expect(await write).toBeUndefined();
  expect(await load('a')).toMatchObject({ data: 'new' });
});

test('a dependent is removed when its cache stops being embedded, and other entries stay', async () => {
  const store = await open();
  await store.commit([
    { ...text('dependent', 'v'), tags: TAGS },
    { ...text('member', 'v'), tags: { group: 'g', dependsOn: [] } },
  ]);
  const away = await reopen(store, { caches: new Map([['default', { store: 'memory' }]]) });
  expect(away.opened.recovered.tagged).toEqual([]);
  expect(await (await reopen(away)).keys()).toEqual(['default/member']);
});

test('a store without the indexes gains them', async () => {
  const store = await open();
  await store.commit([text('a', 'v')]);
  await store.opened.close();
  const root = openLmdb({ path: store.folder, noSubdir: false, overlappingSync: false });
  for (const name of ['expiries', 'tagged']) await root.openDB(name, {}).drop();
  await root.close();

  const again = await open(store.folder);
  await again.commit([{ ...text('b', 'v'), expiresAt: LATER, tags: TAGS }]);
  expect(await again.keys()).toEqual(['default/a', 'default/b']);
  expect((await reopen(again)).opened.recovered.tagged).toHaveLength(1);
});
