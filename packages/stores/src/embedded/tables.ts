/** The LMDB tables in a data folder, and the ways to read them. */
import { type Database, open, type RootDatabase, type Transaction } from 'lmdb';
import { damaged } from './errors.ts';

/** A string is stored as UTF-8. Keys are read back as bytes, because a damaged one may not be valid UTF-8. */
export type TableKey = string | Buffer;
export type LmdbTable = Database<Buffer, TableKey>;

const NAMES = {
  entries: 'entries.2',
  expiries: 'expiries',
  tags: 'tags',
  groups: 'groups',
  purges: 'purges',
  receipts: 'receipts.2',
  meta: 'meta',
} as const;

export type LmdbTables = Readonly<Record<keyof typeof NAMES, LmdbTable>>;

/** The tables that only format 1 has. The migration drops `entries` last, so that table marks an unfinished one. */
export interface Format1Tables {
  readonly entries: LmdbTable;
  readonly receipts: LmdbTable | undefined;
  readonly tagged: LmdbTable | undefined;
}

export interface OpenTables {
  readonly root: RootDatabase;
  readonly tables: LmdbTables;
  readonly format1: Format1Tables | undefined;
}

/** One put, or one removal if `value` is absent. */
export interface TableEdit {
  readonly table: LmdbTable;
  readonly key: TableKey;
  readonly value: Buffer | undefined;
}

/** The first size of the memory map. It uses only address space, and LMDB maps more as the file grows. */
const FIRST_MAP_BYTES = 2 ** 30;
const MAX_SHORT_KEY_LENGTH = 128;

const keyEncoder = {
  /** Copies a short ASCII key straight into LMDB's buffer, which saves an allocation for each read and write. */
  writeKey(key: TableKey, target: Buffer, start: number): number {
    if (typeof key === 'string' && key.length <= MAX_SHORT_KEY_LENGTH && start + key.length <= target.length) {
      let i = 0;
      for (; i < key.length && key.charCodeAt(i) < 0x80; i++) target[start + i] = key.charCodeAt(i);
      if (i === key.length) return start + i;
    }
    const bytes = typeof key === 'string' ? Buffer.from(key) : key;
    target.set(bytes, start);
    return start + bytes.length;
  },
  readKey: (source: Buffer, start: number, end: number): Buffer => Buffer.from(source.subarray(start, end)),
};

export function openRoot(folder: string, readOnly: boolean): RootDatabase {
  return open({
    path: folder,
    noSubdir: false,
    readOnly,
    mapSize: FIRST_MAP_BYTES,
    // With overlapping sync, readers would see a commit before its flush, and a power cut could undo what they saw.
    overlappingSync: false,
    // This batching creates a promise that no caller receives, so a failed commit would be an unhandled rejection.
    eventTurnBatching: false,
  });
}

export function findFormat1Tables(root: RootDatabase): Format1Tables | undefined {
  const entries = findTable(root, 'entries');
  return entries && { entries, receipts: findTable(root, 'receipts'), tagged: findTable(root, 'tagged') };
}

export function findTables(folder: string, root: RootDatabase, create: boolean): LmdbTables {
  const tables = Object.entries(NAMES).map(([role, name]) => {
    const table = findTable(root, name, create);
    if (!table) throw damaged(folder, `its table "${name}" is missing`);
    return [role, table];
  });
  return Object.fromEntries(tables);
}

/** Opens the tables for writing. Those of format 2 are created in a new store, and in one that is to be migrated. */
export async function openTables(folder: string, isNew: boolean): Promise<OpenTables> {
  const root = openRoot(folder, false);
  try {
    const format1 = findFormat1Tables(root);
    if (format1 && !findTable(root, NAMES.meta)) throw damaged(folder, `its table "${NAMES.meta}" is missing`);
    if (format1 && !format1.receipts && !findTable(root, NAMES.receipts)) {
      throw damaged(folder, 'its table "receipts" is missing');
    }
    return { root, format1, tables: findTables(folder, root, isNew || format1 !== undefined) };
  } catch (error) {
    await root.close();
    throw error;
  }
}

function findTable(root: RootDatabase, name: string, create = false): LmdbTable | undefined {
  const options = { encoding: 'binary', keyEncoder, create } as const;
  return root.openDB<Buffer, TableKey>(name, options);
}

/**
 * LMDB reuses one large buffer and overrides only its `length`. The record is therefore valid only until the next read,
 * and any method that is called on it needs an explicit end.
 */
export function recordAt(table: LmdbTable, key: TableKey, transaction?: Transaction): Buffer | undefined {
  const reader: { getBinaryFast(key: TableKey, options?: object): Uint8Array | undefined } = table;
  const bytes = reader.getBinaryFast(key, transaction && { transaction });
  return bytes && asBuffer(bytes);
}

export interface KeyRange {
  readonly start?: TableKey | undefined;
  readonly end?: TableKey | undefined;
  readonly limit?: number;
  readonly transaction?: Transaction | undefined;
}

export function keysIn(table: LmdbTable, range: KeyRange = {}): Iterable<Buffer> {
  return table.getKeys({ ...range }) as Iterable<Buffer>;
}

export function firstKeyIn(table: LmdbTable, range: KeyRange = {}): Buffer | undefined {
  return [...keysIn(table, { ...range, limit: 1 })][0];
}

/** Each record is valid only until the next read. */
export function* rowsIn(table: LmdbTable, range: KeyRange = {}): Generator<{ key: Buffer; record: Buffer }> {
  for (const { key, value } of table.getRange({ ...range })) yield { key: key as Buffer, record: asBuffer(value) };
}

/** The lowest key above this one. */
export function keyAfter(key: Buffer): Buffer {
  return Buffer.concat([key, Buffer.of(0)]);
}

/** The keys of a cache's entries start with "name/", and '0' is the character after '/'. */
export function rangeOfCache(cache: string): { start: string; end: string } {
  return { start: `${cache}/`, end: `${cache}0` };
}

function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
