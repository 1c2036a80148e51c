/**
 * Migrates a data folder from format 1 to format 2, in place. A kill at any point is safe:
 *
 * 1. The format file is replaced first, so a version that reads only format 1 refuses the folder from then on.
 * 2. Records are moved a slice at a time. One transaction writes a slice in format 2 and removes it from its old table,
 *    so each record is always in exactly one place, and the freed pages are reused.
 * 3. The old tables are dropped, that of the entries last. Any start that finds that table goes on with the migration.
 */
import { type Key, quote, type TaggedEntry } from '@tiercache/core';
import type { StorageOptions } from '../options.ts';
import type { Draft } from './draft.ts';
import { EntryTable } from './entries.ts';
import type { Environment } from './environment.ts';
import { markFormat } from './folder.ts';
import * as format1 from './format-1.ts';
import { metadataEdit } from './metadata.ts';
import { encodeReceipts } from './receipt-records.ts';
import { type LmdbTable, rowsIn } from './tables.ts';

const PROGRESS_INTERVAL_MS = 10_000;

export async function migrate(environment: Environment, report: StorageOptions['report']): Promise<void> {
  const { folder, tables, format1: old } = environment;
  if (!old) return;
  report?.('info', `migrating the data folder ${folder} from format 1 to format 2, which earlier versions cannot read`);
  await markFormat(folder);

  const table = environment.read(() => new EntryTable(environment));
  const moveAll = async (from: LmdbTable, move: (draft: Draft, key: Buffer, record: Buffer) => void) => {
    let reportAt = performance.now() + PROGRESS_INTERVAL_MS;
    for (let isDone = false; !isDone; ) {
      await table.transact((draft) => {
        environment.read(() => {
          for (const { key, record } of rowsIn(from)) {
            draft.countRead(record.length);
            move(draft, key, record);
            draft.remove(from, key);
            if (draft.isFull) break;
          }
        });
        isDone = !draft.isFull;
      });
      if (performance.now() < reportAt) continue;
      reportAt = performance.now() + PROGRESS_INTERVAL_MS;
      report?.('info', `migrating the data folder ${folder}: ${table.summary.entries} entries so far`);
    }
  };

  await environment.write(() =>
    environment.read(() => {
      const record = tables.meta.getBinary(format1.METADATA_KEY);
      if (!record) return [];
      const removal = { table: tables.meta, key: format1.METADATA_KEY, value: undefined };
      return [metadataEdit(tables, format1.decodeMetadata(Buffer.from(record))), removal];
    }),
  );
  if (old.receipts) {
    await moveAll(old.receipts, (draft, key, record) => {
      const receipts = format1.decodeReceipts(record);
      draft.put(tables.receipts, key, encodeReceipts(receipts[0]?.client ?? '', receipts));
    });
  }
  await moveAll(old.entries, (draft, bytes, record) => {
    const key: Key = bytes.toString();
    const entry = decodeUnlessDamaged(record);
    if (entry) return table.put(draft, key, entry);
    // The bytes are kept. They have no valid checksum, so the key stays an error instead of turning into a miss.
    table.putRecord(draft, key, Buffer.from(record));
    report?.('warn', `the entry ${quote(key)} in the data folder ${folder} is damaged; write it again, or delete it`);
  });
  for (const each of [old.tagged, old.receipts, old.entries]) if (each) await environment.drop(each);
  report?.('info', `migrated the data folder ${folder} to format 2: ${table.summary.entries} entries`);
}

function decodeUnlessDamaged(record: Buffer): TaggedEntry | undefined {
  try {
    return format1.decodeEntry(record);
  } catch {
    return undefined;
  }
}
