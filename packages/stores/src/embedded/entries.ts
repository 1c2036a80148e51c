/**
 * The embedded store's entries, and the two indexes that change with them in every transaction: the keys that expire,
 * soonest first, and the keys that have tags.
 */
import type { Entry, Key, TaggedKey, Tags } from '@tiercache/core';
import type { Transaction } from 'lmdb';
import type { StoredEntry } from '../store.ts';
import type { LmdbTables, TableEdit } from './environment.ts';
import {
  decodeEntry,
  decodeHeader,
  decodeTags,
  encodeEntry,
  expiryKey,
  type Header,
  INDEX_RECORD,
  keyInExpiryKey,
  numberKey,
} from './records.ts';

export class EntryTable {
  /**
   * False until some entry has an expiry or tags. While it is false, a write need not read the entry that it replaces.
   */
  mayBeIndexed: boolean;

  constructor(private readonly tables: LmdbTables) {
    this.mayBeIndexed = [tables.expiries, tables.tagged].some((index) => [...index.getKeys({ limit: 1 })].length > 0);
  }

  get(key: Key): Entry | undefined {
    const record = this.recordOf(key);
    return record && decodeEntry(record);
  }

  header(key: Key): Header | undefined {
    const record = this.recordOf(key);
    return record && decodeHeader(record);
  }

  /** Returns the edits that replace an entry by `next`, or remove it. `old` is the header of the entry now on disk. */
  edits(name: Key, old: Header | undefined, next?: Entry & { readonly tags?: Tags | undefined }): TableEdit[] {
    const { entries, expiries, tagged } = this.tables;
    const key = Buffer.from(name);
    this.mayBeIndexed ||= next?.expiresAt !== undefined || next?.tags !== undefined;
    const edits: TableEdit[] = [{ table: entries, key, value: next && encodeEntry(next, next.tags) }];
    if (old?.expiresAt !== undefined) edits.push({ table: expiries, key: expiryKey(old.expiresAt, key) });
    if (next?.expiresAt !== undefined) {
      edits.push({ table: expiries, key: expiryKey(next.expiresAt, key), value: INDEX_RECORD });
    }
    if (old?.hasTags || next?.tags) edits.push({ table: tagged, key, value: next?.tags ? INDEX_RECORD : undefined });
    return edits;
  }

  /** Up to `limit` of the keys that have expired. */
  due(now: number, limit: number): Key[] {
    // UTF-8 never contains the byte 0xff, so this bound sorts after every key that expires exactly at `now`.
    const end = Buffer.concat([numberKey(now), Buffer.of(0xff)]);
    return [...this.tables.expiries.getKeys({ end, limit })].map(keyInExpiryKey);
  }

  tagged(): TaggedKey[] {
    const all: TaggedKey[] = [];
    for (const bytes of this.tables.tagged.getKeys()) {
      const key = bytes.toString();
      const record = this.recordOf(key);
      const tags = record && decodeTags(record);
      if (!record || !tags) throw new Error('the index of tags is damaged');
      all.push({ key, version: decodeHeader(record).version, tags });
    }
    return all;
  }

  keys(start: Buffer, end: Buffer, limit: number): Key[] {
    return [...this.tables.entries.getKeys({ start, end, limit })].map(String);
  }

  /** Reads one page of a key range. If a snapshot's `transaction` is given, the entries include their tags. */
  slice(start: Buffer, end: Buffer, limit: number, maxBytes: number, transaction?: Transaction): StoredEntry[] {
    const slice: StoredEntry[] = [];
    let bytes = 0;
    for (const { key, value } of this.tables.entries.getRange({
      start,
      end,
      limit,
      ...(transaction && { transaction }),
    })) {
      slice.push({ key: key.toString(), entry: decodeEntry(value), ...(transaction && { tags: decodeTags(value) }) });
      bytes += value.length;
      if (bytes >= maxBytes) break;
    }
    return slice;
  }

  /** LMDB reuses the returned buffer, so the buffer is valid only until the next read. */
  private recordOf(key: Key): Buffer | undefined {
    return this.tables.entries.getBinaryFast(Buffer.from(key));
  }
}
