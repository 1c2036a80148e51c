import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MISSING } from '@tiercache/core';
import { expect, test } from 'vitest';
import { faultsIn, open, withTable } from '../../test/support.ts';
import { text } from '../../test/writer.ts';
import { isIntact, seal } from './checksum.ts';

const TAGS = { group: 'members', dependsOn: ['users'] };
const DAMAGED = { code: 'STORE_FAILED', message: expect.stringContaining('the entry "default/a" is damaged') };

async function closedStore() {
  const { folder, commit, opened } = await open();
  await commit([{ ...text('a', 'the first value'), expiresAt: 2 ** 42, tags: TAGS }, text('b', 'the second value')]);
  await opened.close();
  return folder;
}

test('a checksum notices any changed bit, another key and a shorter record', () => {
  for (const length of [4, 5, 6, 7, 8, 101]) {
    const record = seal('key', Buffer.alloc(length));
    expect([isIntact('key', record), isIntact('kez', record), isIntact('key', record.subarray(0, -1))]).toEqual([
      true,
      false,
      false,
    ]);
    for (let bit = 0; bit < 8 * length; bit++) {
      const changed = Buffer.from(record);
      changed[bit >> 3] ^= 1 << (bit & 7);
      expect(isIntact('key', changed)).toBe(false);
    }
  }
});

test.each([
  ['overwritten', text('a', 'new')],
  ['deleted', { key: 'default/a', ...MISSING }],
])('an entry with changed bytes is an error that names its key, until it is %s', async (_, repair) => {
  const folder = await closedStore();
  const path = join(folder, 'data.mdb');
  writeFileSync(path, readFileSync(path, 'latin1').replaceAll('first value', 'worst value'), 'latin1');
  expect(await faultsIn(folder)).toMatchObject([{ kind: 'entry', key: 'default/a' }]);

  const { load, commit, opened } = await open(folder);
  expect(await load('a')).toMatchObject(DAMAGED);
  await expect(opened.entries('default')[Symbol.asyncIterator]().next()).rejects.toMatchObject(DAMAGED);
  expect(await Promise.all([commit([text('a', 'x', 1)]), commit([text('b', 'x', 1)])])).toMatchObject([
    DAMAGED,
    undefined,
  ]);
  expect(opened.storage.index.tagsOf('default/a').tags).toEqual(TAGS);
  expect(await commit([repair])).toBeUndefined();
  expect((await load('a'))?.data).toBe(repair.data || undefined);
  await opened.close();
  expect(await faultsIn(folder)).toEqual([]);
});

test('an entry whose record in the index is damaged keeps its tags, and can be overwritten', async () => {
  const folder = await closedStore();
  await withTable(folder, 'tags', (table) => table.put(Buffer.from('default/a'), Buffer.from('nonsense')));
  expect(await faultsIn(folder)).toContainEqual(expect.objectContaining({ kind: 'index', key: 'default/a' }));
  const { commit, opened } = await open(folder);
  const dependents = () => [...opened.storage.index.dependentsOf('users')].filter(Boolean);
  expect(dependents()).toEqual([{ key: 'default/a', version: 1, tags: TAGS }]);
  expect(await commit([text('a', 'new')])).toBeUndefined();
  expect(dependents()).toEqual([]);
});

test.each([
  ['entries.2', 'should have 2 entries, and has 1'],
  ['expiries', 'missing from the index of expiries'],
  ['tags', 'missing from the index of tags'],
  ['groups', 'missing from the index of groups'],
])('the check finds a row that has vanished from %s', async (name, words) => {
  const folder = await closedStore();
  await withTable(folder, name, (table) => table.remove([...table.getKeys()].at(-1)));
  expect((await faultsIn(folder)).map(({ message }) => message).join('\n')).toContain(words);
});

test('the check finds an entry that has gone back to an earlier value', async () => {
  const folder = await closedStore();
  const key = Buffer.from('default/b');
  const earlier = await withTable(folder, 'entries.2', (table) => Buffer.from(table.get(key)));
  const { commit, opened } = await open(folder);
  await commit([text('b', 'newer')]);
  await opened.close();
  await withTable(folder, 'entries.2', (table) => table.put(key, earlier));
  expect(await faultsIn(folder)).toMatchObject([{ kind: 'totals', message: expect.stringContaining('do not add up') }]);
});
