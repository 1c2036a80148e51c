/**
 * Encodes and decodes the records of format 1, which docs/reference/storage.md specifies. Existing folders must stay
 * readable, so extend the format with a flag or a table, and never change the encodings that are here.
 */
import type { Entry, Key, Receipt, StoreMetadata, Tags, ValueKind } from '@tiercache/core';

/** Every record starts with a byte of flags, each of which announces an optional part. The parts come in this order. */
const NO_FLAGS = 0;
const HAS_EXPIRY = 1;
const HAS_TAGS = 2;

const KINDS: readonly ValueKind[] = ['missing', 'text', 'bytes', 'json'];
const KIND_AT = 1;
const VERSION_AT = 2;
const PARTS_AT = 10;
const FLOAT_BYTES = 8;
const LENGTH_BYTES = 4;

/** The value of every index record. An index keeps all its information in its keys. */
export const INDEX_RECORD = Buffer.of(NO_FLAGS);

type ReceiptRow = [seq: number, lowWatermark: number, version: number, readonly number[], Receipt['refusal']?];

/** Format 1 keeps the membership under the name `roll`. */
type MetadataRecord = Omit<StoreMetadata, 'membership'> & { readonly roll?: string };

/** The fields of an entry that can be read without copying its value or tags. */
export interface Header {
  readonly version: number;
  readonly expiresAt: number | undefined;
  readonly hasTags: boolean;
}

export function encodeEntry({ kind, data, version, expiresAt }: Entry, tags: Tags | undefined): Buffer {
  const flags = (expiresAt === undefined ? 0 : HAS_EXPIRY) | (tags ? HAS_TAGS : 0);
  const json = tags && Buffer.from(JSON.stringify({ group: tags.group, dependsOn: tags.dependsOn }));
  const tagsAt = tagsOffset(flags);
  const dataAt = json ? tagsAt + LENGTH_BYTES + json.length : tagsAt;
  const record = Buffer.allocUnsafe(dataAt + data.length);
  record[0] = flags;
  record[KIND_AT] = KINDS.indexOf(kind);
  record.writeDoubleBE(version, VERSION_AT);
  if (expiresAt !== undefined) record.writeDoubleBE(expiresAt, PARTS_AT);
  if (json) json.copy(record, record.writeUInt32BE(json.length, tagsAt));
  record.write(data, dataAt, 'latin1');
  return record;
}

export function decodeEntry(bytes: Uint8Array): Entry {
  const { record, version, expiresAt, dataAt } = layoutOf(bytes);
  const kind = KINDS[record.readUInt8(KIND_AT)];
  if (!kind || kind === 'missing') throw new Error('an entry is damaged');
  const data = record.toString('latin1', dataAt);
  return expiresAt === undefined ? { version, kind, data } : { version, kind, data, expiresAt };
}

export function decodeHeader(bytes: Uint8Array): Header {
  const { version, expiresAt, tagsAt, dataAt } = layoutOf(bytes);
  return { version, expiresAt, hasTags: dataAt > tagsAt };
}

export function decodeTags(bytes: Uint8Array): Tags | undefined {
  const { record, tagsAt, dataAt } = layoutOf(bytes);
  return dataAt > tagsAt ? (parse(record.toString('utf8', tagsAt + LENGTH_BYTES, dataAt)) as Tags) : undefined;
}

function layoutOf(bytes: Uint8Array) {
  const record = checked(bytes, HAS_EXPIRY | HAS_TAGS);
  const flags = record.readUInt8(0);
  const tagsAt = tagsOffset(flags);
  let dataAt = flags & HAS_TAGS ? tagsAt + LENGTH_BYTES : tagsAt;
  if (flags & HAS_TAGS && dataAt <= record.length) dataAt += record.readUInt32BE(tagsAt);
  const version = dataAt > record.length ? 0 : record.readDoubleBE(VERSION_AT);
  if (!Number.isSafeInteger(version) || version <= 0) throw new Error('an entry is damaged');
  return { record, version, expiresAt: flags & HAS_EXPIRY ? record.readDoubleBE(PARTS_AT) : undefined, tagsAt, dataAt };
}

function tagsOffset(flags: number): number {
  return flags & HAS_EXPIRY ? PARTS_AT + FLOAT_BYTES : PARTS_AT;
}

export function expiryKey(expiresAt: number, key: Buffer): Buffer {
  return Buffer.concat([numberKey(expiresAt), key]);
}

export function keyInExpiryKey(bytes: Buffer): Key {
  return bytes.toString('utf8', FLOAT_BYTES);
}

/** Positive doubles, most significant byte first, sort as their values do. */
export function numberKey(value: number): Buffer {
  const key = Buffer.allocUnsafe(FLOAT_BYTES);
  key.writeDoubleBE(value);
  return key;
}

export function encodeReceipts(client: string, receipts: readonly Receipt[]): Buffer {
  const rows = receipts.map(
    ({ seq, lowWatermark, version, keyChecksums, refusal }): ReceiptRow =>
      refusal ? [seq, lowWatermark, version, keyChecksums, refusal] : [seq, lowWatermark, version, keyChecksums],
  );
  return encodeJson({ client, rows });
}

export function decodeReceipts(bytes: Uint8Array): { client: string; receipts: Receipt[] } {
  const { client, rows } = decodeJson(bytes) as { client: string; rows: ReceiptRow[] };
  const receipts = rows.map(([seq, lowWatermark, version, keyChecksums, refusal]) => ({
    client,
    seq,
    lowWatermark,
    version,
    keyChecksums,
    refusal,
  }));
  return { client, receipts };
}

export function encodeMetadata({ versionCeiling, leaseMs, horizon, membership }: StoreMetadata): Buffer {
  return encodeJson({ versionCeiling, leaseMs, horizon, roll: membership });
}

export function decodeMetadata(bytes: Uint8Array): StoreMetadata {
  const { versionCeiling, leaseMs, horizon, roll: membership } = decodeJson(bytes) as MetadataRecord;
  const isValid = [versionCeiling, leaseMs, horizon].every(Number.isFinite) && typeof (membership ?? '') === 'string';
  if (!isValid) throw new Error('the store metadata is damaged');
  return { versionCeiling, leaseMs, horizon, membership };
}

function encodeJson(value: object): Buffer {
  return Buffer.from(String.fromCharCode(NO_FLAGS) + JSON.stringify(value));
}

function decodeJson(bytes: Uint8Array): unknown {
  return parse(checked(bytes, NO_FLAGS).toString('utf8', 1));
}

function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new Error('a record is damaged', { cause });
  }
}

/**
 * Rejects a record with an unknown flag. Ignoring a flag, such as the expiry's, could serve a value that should be
 * gone.
 */
function checked(bytes: Uint8Array, knownFlags: number): Buffer {
  const flags = bytes.length > 0 ? bytes[0] : undefined;
  if (flags === undefined || flags & ~knownFlags)
    throw new Error('a record was written by a newer version of tiercache, or is damaged');
  // LMDB reuses one large buffer and overrides only its `length`, so make a view that has the true bounds.
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
