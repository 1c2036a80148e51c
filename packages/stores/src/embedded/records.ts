/**
 * The bytes of format 1, as docs/storage.md lays them out. Folders in this format exist for ever: add to it with a
 * flag or a table, and never change what is here.
 */
import type { Entry, Ledger, Receipt, Value, ValueKind } from '@tiercache/core';

/** Every record starts with a byte of flags, each of which will announce an optional part. None is defined yet. */
const NO_FLAGS = 0;

const KINDS: readonly ValueKind[] = ['missing', 'text', 'bytes', 'json'];
const KIND_AT = 1;
const VERSION_AT = 2;
const DATA_AT = 10;

type ReceiptRow = [seq: number, floor: number, version: number, readonly number[], Receipt['refusal']?];

export function encodeEntry({ kind, data }: Value, version: number): Buffer {
  const record = Buffer.allocUnsafe(DATA_AT + data.length);
  record[0] = NO_FLAGS;
  record[KIND_AT] = KINDS.indexOf(kind);
  record.writeDoubleBE(version, VERSION_AT);
  record.write(data, DATA_AT, 'latin1');
  return record;
}

export function decodeEntry(bytes: Uint8Array): Entry {
  const record = checked(bytes);
  const version = decodeVersion(record);
  const kind = KINDS[record.readUInt8(KIND_AT)];
  if (!kind || kind === 'missing') throw new Error('an entry is damaged');
  return { version, kind, data: record.toString('latin1', DATA_AT) };
}

/** An entry's version, without a copy of its value. */
export function decodeVersion(bytes: Uint8Array): number {
  const version = bytes.length < DATA_AT ? 0 : checked(bytes).readDoubleBE(VERSION_AT);
  if (!Number.isSafeInteger(version) || version <= 0) throw new Error('an entry is damaged');
  return version;
}

/** Positive doubles, most significant byte first, sort as their values do. */
export function versionKey(version: number): Buffer {
  const key = Buffer.allocUnsafe(8);
  key.writeDoubleBE(version);
  return key;
}

export function encodeReceipts(client: string, receipts: readonly Receipt[]): Buffer {
  const rows = receipts.map(
    ({ seq, floor, version, keyChecksums, refusal }): ReceiptRow =>
      refusal ? [seq, floor, version, keyChecksums, refusal] : [seq, floor, version, keyChecksums],
  );
  return encodeJson({ client, rows });
}

export function decodeReceipts(bytes: Uint8Array): { client: string; receipts: Receipt[] } {
  const { client, rows } = decodeJson(bytes) as { client: string; rows: ReceiptRow[] };
  const receipts = rows.map(([seq, floor, version, keyChecksums, refusal]) => ({
    client,
    seq,
    floor,
    version,
    keyChecksums,
    refusal,
  }));
  return { client, receipts };
}

export function encodeLedger({ versionCeiling, leaseMs, horizon }: Ledger): Buffer {
  return encodeJson({ versionCeiling, leaseMs, horizon });
}

export function decodeLedger(bytes: Uint8Array): Ledger {
  const { versionCeiling, leaseMs, horizon } = decodeJson(bytes) as Ledger;
  if (![versionCeiling, leaseMs, horizon].every(Number.isFinite)) throw new Error('the ledger is damaged');
  return { versionCeiling, leaseMs, horizon };
}

function encodeJson(value: object): Buffer {
  return Buffer.from(String.fromCharCode(NO_FLAGS) + JSON.stringify(value));
}

function decodeJson(bytes: Uint8Array): unknown {
  const text = checked(bytes).toString('utf8', 1);
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new Error('a record is damaged', { cause });
  }
}

/** Refuses a flag that it does not know: to skip an expiry, say, would serve a value that should be gone. */
function checked(bytes: Uint8Array): Buffer {
  if (bytes[0] !== NO_FLAGS) throw new Error('a record was written by a newer version of tiercache, or is damaged');
  // LMDB lends out one large buffer again and again, and overrides only its `length`.
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
