import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { open, scratchFolder } from '../../packages/stores/test/support.ts';
import { text } from '../../packages/stores/test/writer.ts';
import { CliProcess } from '../support/cli.ts';

const PAGE_BYTES = 4096;

const checkData = (...args: string[]) => new CliProcess(['check-data', ...args]).exited;

async function filledStore() {
  const store = await open();
  await store.commit(Array.from({ length: 500 }, (_, i) => text(`k${i}`, `value of ${i};`.padEnd(100))));
  return store;
}

/** Returns a closed folder after `spoil` has changed its data file. `at` is where the value of one entry starts. */
async function spoiledFolder(spoil: (file: Buffer, at: number) => void) {
  const { folder, opened } = await filledStore();
  await opened.close();
  const path = join(folder, 'data.mdb');
  const file = readFileSync(path);
  spoil(file, file.indexOf('value of 250;'));
  writeFileSync(path, file);
  return folder;
}

test('a sound folder passes, but not while it is in use, and another folder is bad input', async () => {
  const { folder, opened } = await filledStore();
  expect(await checkData(folder)).toMatchObject({ code: 3, stderr: expect.stringContaining('is in use') });
  await opened.close();
  expect(await checkData(folder)).toMatchObject({ code: 0, stdout: 'No faults in 500 entries.\n' });
  expect(await checkData(scratchFolder())).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('not a data folder'),
  });
});

test('changed bytes in a value are a fault that names the key', async () => {
  const { code, stdout } = await checkData(await spoiledFolder((file, at) => file.write('V', at)), '--json');
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({
    verdict: 'faulty',
    entries: 500,
    faults: [{ kind: 'entry', key: 'default/k250' }],
  });
});

test.each([0, 0x55])('a page that is overwritten with the byte %i is a fault, and not a crash', async (byte) => {
  const folder = await spoiledFolder((file, at) => {
    const page = at - (at % PAGE_BYTES);
    file.fill(byte, page, page + PAGE_BYTES);
  });
  expect(await checkData(folder)).toMatchObject({ code: 1, stdout: expect.stringMatching(/^FAULT /) });
});
