/**
 * The checksum of the stored records: MurmurHash3 (x86, 32 bits), seeded with a hash of the record's key.
 *
 * `zlib.crc32` is missing before Node.js 20.15, and a call into `node:crypto` costs more than hashing a small record
 * here. Each round can be inverted, so damage within one group of four bytes is always detected.
 */
export const CHECKSUM_BYTES = 4;

/** Writes the checksum of the key and the rest of the record into the record's first bytes. */
export function seal(key: string, record: Buffer): Buffer {
  record.writeInt32BE(checksumOf(key, record));
  return record;
}

export function isIntact(key: string, record: Buffer): boolean {
  return record.length >= CHECKSUM_BYTES && record.readInt32BE() === checksumOf(key, record);
}

/** The checksum that a record claims to have, as an unsigned number. */
export function storedChecksum(record: Buffer): number {
  return record.length >= CHECKSUM_BYTES ? record.readUInt32BE() : 0;
}

function checksumOf(key: string, record: Buffer): number {
  // The seed is FNV-1a over the key's UTF-16 code units, which needs no encoded copy of the key.
  let hash = 0x811c9dc5 | 0;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);

  const end = record.length;
  let at = CHECKSUM_BYTES;
  for (; at + 4 <= end; at += 4) {
    const low = (record[at] as number) | ((record[at + 1] as number) << 8);
    hash ^= scramble(low | ((record[at + 2] as number) << 16) | ((record[at + 3] as number) << 24));
    hash = (Math.imul((hash << 13) | (hash >>> 19), 5) + (0xe6546b64 | 0)) | 0;
  }
  let tail = 0;
  for (let shift = 0; at < end; at++, shift += 8) tail |= (record[at] as number) << shift;
  hash ^= scramble(tail) ^ (end - CHECKSUM_BYTES);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}

function scramble(word: number): number {
  const mixed = Math.imul(word, 0xcc9e2d51);
  return Math.imul((mixed << 15) | (mixed >>> 17), 0x1b873593);
}
