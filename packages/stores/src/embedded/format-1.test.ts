/**
 * The folder in test/format-1 was written through the library by the build of commit 9f9b657, on x64 with 4 KiB pages.
 * Never write it again: it stands for the folders that users have.
 */
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { decodeValue } from '@tiercache/transport/values';
import { expect, test, vi } from 'vitest';
import { faultsIn, open, scratchFolder, withTable } from '../../test/support.ts';
import { text } from '../../test/writer.ts';
import { Environment } from './environment.ts';

const FIXTURE = new URL('../../test/format-1/', import.meta.url);
const caches = new Map(['default', 'users'].map((name) => [name, { store: 'embedded' }]));

function oldFolder() {
  const folder = scratchFolder();
  copyFileSync(new URL('tiercache.format', FIXTURE), join(folder, 'tiercache.format'));
  writeFileSync(join(folder, 'data.mdb'), gunzipSync(readFileSync(new URL('data.mdb.gz', FIXTURE))));
  return folder;
}

test('a folder of format 1 gives its entries, tags, receipts and metadata', async () => {
  const { opened } = await open(oldFolder(), { caches });
  const entries = [];
  for await (const { key, entry } of opened.entries())
    entries.push([key, entry.version, decodeValue(entry), entry.expiresAt]);
  expect(entries).toEqual([
    ['default/bytes', 2, Buffer.of(0, 255, 128, 10), undefined],
    ['default/lasting', 6, 'for decades', 4_908_241_580_768],
    ['default/roster', 7, ['ada'], undefined],
    ['default/text', 1, 'héllo ✓', undefined],
    ['users/ada', 5, { name: 'Ada', langs: ['en', null] }, undefined],
  ]);
  const { metadata, receipts } = opened.recovered;
  const tagged = entries.flatMap(([key]) => opened.storage.index.tagsOf(key) ?? []);
  expect(metadata).toEqual({ versionCeiling: 1_000_000, leaseMs: 0, horizon: 0 });
  expect(tagged).toEqual([
    { key: 'default/roster', version: 7, tags: { group: 'pages', dependsOn: ['team'] } },
    { key: 'users/ada', version: 5, tags: { group: 'team', dependsOn: [] } },
  ]);
  const refusal = {
    code: 'CONFLICT',
    message: 'key "text" was expected to be missing (version 0), but is at version 1',
  };
  expect(receipts).toEqual([
    { client: 'd30826fd-7d8e-40d5-b30b-ff7a1514c1b2', seq: 8, lowWatermark: 8, version: 9, keyChecksums: [], refusal },
    {
      client: '75e3cf54-5836-4860-9611-1daee69106d2',
      seq: 1,
      lowWatermark: 1,
      version: 10,
      keyChecksums: [6999162347878800],
    },
  ]);
});

test('a folder of format 1 takes writes, and opens again', async () => {
  const first = await open(oldFolder(), { caches });
  expect(await first.commit([text('roster', 'new', 7)], { version: 1_000_001 })).toBeUndefined();
  await first.opened.close();
  const second = await open(first.folder, { caches });
  expect(await second.load('roster')).toEqual({ version: 1_000_001, kind: 'text', data: 'new' });
  expect([...second.opened.storage.index.dependentsOf('team')]).toEqual([]);
  expect([...second.opened.storage.index.groupsIn('users')]).toEqual(['team']);
});

/** The fixture, with enough further entries that the migration takes several transactions. */
async function largeOldFolder() {
  const folder = oldFolder();
  await withTable(folder, 'entries', (table) =>
    table.batch(() => {
      const dependent = Buffer.from(table.get(Buffer.from('default/roster')));
      for (let i = 0; i < 700; i++) table.put(Buffer.from(`default/copy ${i}`), dependent);
    }),
  );
  return folder;
}

async function contentsAfterOpening(folder: string) {
  const { opened } = await open(folder, { caches });
  const snapshot = await opened.snapshot([...caches.keys()]);
  const entries = [];
  for (const cache of caches.keys()) for await (const stored of snapshot.entries(cache)) entries.push(stored);
  const dependents = [...opened.storage.index.dependentsOf('team')].length;
  await opened.close();
  return { entries, dependents, recovered: opened.recovered, faults: await faultsIn(folder) };
}

test('a migration that stops before any of its steps is finished by the next start', async () => {
  const expected = await contentsAfterOpening(await largeOldFolder());
  expect(expected).toMatchObject({ entries: { length: 705 }, dependents: 701, faults: [] });
  let stops = 0;
  for (let isFinished = false; !isFinished; stops++) {
    const folder = await largeOldFolder();
    let steps = 0;
    const spies = (['write', 'drop'] as const).map((method) => {
      const original = Environment.prototype[method];
      return vi.spyOn(Environment.prototype, method).mockImplementation(function (...args) {
        return steps++ === stops ? Promise.reject(new Error('stopped')) : original.apply(this, args);
      });
    });
    const first = await open(folder, { caches }).catch((error) => void expect(error.message).toBe('stopped'));
    for (const spy of spies) spy.mockRestore();
    await first?.opened.close();
    isFinished = first !== undefined;
    // This line is what makes a version that reads only format 1 refuse the folder.
    expect(readFileSync(join(folder, 'tiercache.format'), 'utf8')).toBe('tiercache format 2\n');
    expect(await contentsAfterOpening(folder)).toEqual(expected);
  }
  expect(stops).toBeGreaterThanOrEqual(8);
}, 60_000);

test('the migration is logged once, and an entry that was damaged before it stays an error', async () => {
  const folder = oldFolder();
  await withTable(folder, 'entries', (table) => table.put(Buffer.from('default/text'), Buffer.from('nonsense')));
  // An earlier start was killed while it wrote the new format file.
  writeFileSync(join(folder, 'tiercache.format.next'), 'tierc');
  const log = [];
  const options = { caches, report: (level, message) => log.push(`${level} ${message}`) };
  await (await open(folder, options)).opened.close();
  expect(await (await open(folder, options)).load('text')).toMatchObject({ code: 'STORE_FAILED' });
  expect(log).toEqual(
    [/^info migrating .* to format 2/, /^warn the entry "default.text" .* damaged/, /^info migrated .* 5 entries/].map(
      (line) => expect.stringMatching(line),
    ),
  );
});
