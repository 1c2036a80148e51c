/** LMDB trusts the file that it maps, and a damaged file crashes the process. These checks run before LMDB opens it. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type FileHandle, open } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { basename } from 'node:path';
import { damaged } from './errors.ts';

/** Field offsets in each of LMDB's two meta pages (`MDB_meta` in mdb.c), on a 64-bit little-endian machine. */
const AT = { magic: 24, version: 28, pageBytes: 48, freeRoot: 88, mainRoot: 136, lastPage: 144, transaction: 152 };
const META_BYTES = 160;
const MAGIC = 0xbeefc0de;
const DATA_VERSION = 2;
const NO_PAGE = 2n ** 64n - 1n;

const READ_EVERYTHING = `
  const [lmdb, path] = process.argv.slice(1);
  const root = require(lmdb).open({ path, noSubdir: false, readOnly: true });
  for (const name of [...root.getKeys()]) {
    const table = root.openDB(name, { encoding: 'binary', keyEncoding: 'binary' });
    for (const { value } of table.getRange()) Buffer.from(value);
  }`;

export async function checkDataFile(folder: string, path: string): Promise<void> {
  const file = await open(path, 'r');
  const problem = await findProblem(folder, file).finally(() => file.close());
  if (problem) throw damaged(folder, `${basename(path)} ${problem}`);
}

async function findProblem(folder: string, file: FileHandle): Promise<string | undefined> {
  const read = async (position: number) => (await file.read(Buffer.alloc(META_BYTES), 0, META_BYTES, position)).buffer;
  const first = await read(0);
  const pageBytes = first.readUInt32LE(AT.pageBytes);
  if (!isMeta(first) || !Number.isInteger(Math.log2(pageBytes))) return 'is not an LMDB file';
  const second = await read(pageBytes);
  if (!isMeta(second) || second.readUInt32LE(AT.pageBytes) !== pageBytes) return 'has a broken header';

  const meta = second.readBigUInt64LE(AT.transaction) > first.readBigUInt64LE(AT.transaction) ? second : first;
  const pages = BigInt(Math.floor((await file.stat()).size / pageBytes));
  for (const root of [meta.readBigUInt64LE(AT.freeRoot), meta.readBigUInt64LE(AT.mainRoot)]) {
    if (root === NO_PAGE) continue;
    if (root >= pages) return 'is truncated';
    // Every page starts with its own number.
    if ((await read(Number(root) * pageBytes)).readBigUInt64LE() !== root) return 'has a broken root page';
  }
  // An intact file also ends before its last page if the final pages are free. Only reading every record tells that
  // case from truncation, and a child process does the reading because a truncated file would crash the reader.
  const isShort = meta.readBigUInt64LE(AT.lastPage) >= pages;
  return isShort && !(await survivesReading(folder)) ? 'is truncated' : undefined;
}

function isMeta(page: Buffer): boolean {
  return page.readUInt32LE(AT.magic) === MAGIC && page.readUInt16LE(AT.version) === DATA_VERSION;
}

async function survivesReading(folder: string): Promise<boolean> {
  const lmdb = createRequire(import.meta.url).resolve('lmdb');
  const reader = spawn(process.execPath, ['--input-type=commonjs', '-e', READ_EVERYTHING, lmdb, folder], {
    stdio: 'ignore',
  });
  const [status] = await once(reader, 'exit');
  return status === 0;
}
