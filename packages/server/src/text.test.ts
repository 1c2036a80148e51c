import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, describe, expect, test } from 'vitest';
import { decodeText, readLines } from './text.ts';

const folder = mkdtempSync(join(tmpdir(), 'tiercache-text-'));
const path = join(folder, 'trace');
afterAll(() => rmSync(folder, { recursive: true }));

async function linesOf(bytes, from = path) {
  writeFileSync(path, bytes);
  const batches = [];
  for await (const batch of readLines(from)) batches.push(batch);
  return batches.flat();
}

const le = (text) => Buffer.from(text, 'utf16le');
const ENCODINGS = {
  'UTF-8': (text) => Buffer.from(text),
  'UTF-8 with a mark': (text) => Buffer.from(`\ufeff${text}`),
  'UTF-16 LE': le,
  'UTF-16 LE with a mark': (text) => le(`\ufeff${text}`),
  'UTF-16 BE': (text) => le(text).swap16(),
  'UTF-16 BE with a mark': (text) => le(`\ufeff${text}`).swap16(),
};

describe.each(Object.entries(ENCODINGS))('%s', (_, encode) => {
  // Long enough for several chunks. Side by side, U+0A41 and U+4E00 hold the bytes of a UTF-16 line feed.
  const lines = Array.from({ length: 30_000 }, (_, i) => (i % 7 === 3 ? '' : `key ${i} 一ੁ一😀\ufffd`));

  test.each(['\n', '\r\n', '\r'])('reads the same with %j', async (ending) => {
    expect(decodeText(encode(`é: 1${ending}${ending}b`))).toBe('é: 1\n\nb');
    expect((await linesOf(encode(lines.join(ending)))).join('\n') === lines.join('\n')).toBe(true);
  });

  test('reads the same from gzip, whatever the name', async () => {
    expect(await linesOf(gzipSync(encode('a\n\nb\n')))).toEqual(['a', '', 'b']);
  });
});

test('a CRLF that two chunks share is one line ending', async () => {
  const lines = await linesOf(`${'x'.repeat(256 * 1024 - 1)}\r\ny`);
  expect(lines.map((line) => line.length)).toEqual([256 * 1024 - 1, 1]);
});

test('an empty file has no lines', async () => {
  expect(await linesOf('')).toEqual([]);
});

test('bytes that are not text are refused by line', async () => {
  expect(() => decodeText(Buffer.from('a\r\ncaf\xe9\n', 'latin1'))).toThrow(/^line 2: .*not valid UTF-8/);
  expect(() => decodeText(le('\ufeffa\nb\n\ud800\n'), 'f')).toThrow(/^f:3: .*not valid UTF-16/);
  expect(() => decodeText(le('\ufeffa\nb').subarray(0, -1))).toThrow(/^line 2: .*truncated/);
  expect(() => decodeText(Buffer.from('fffe000061000000', 'hex'))).toThrow('UTF-32');
  await expect(linesOf(Buffer.from(`${'key\r\n'.repeat(100_000)}\xff\n`, 'latin1'))).rejects.toThrow(
    `${path}:100001: `,
  );
});

test('a file that is missing, a folder or truncated is named', async () => {
  await expect(linesOf('', `${path}.gz`)).rejects.toMatchObject({
    code: 'INVALID',
    message: `${path}.gz: no such file`,
  });
  await expect(linesOf('', folder)).rejects.toThrow(`${folder}: this is a folder`);
  await expect(linesOf(gzipSync('a\n'.repeat(1000)).subarray(0, -9))).rejects.toThrow(
    `${path}: the gzip file is truncated`,
  );
});
