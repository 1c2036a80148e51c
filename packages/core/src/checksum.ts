import type { Entry, Key } from './entry.ts';

/** FNV-1a over a string's code units, unsigned. It tells accidents apart, and is no defence against design. */
export function checksum(text: string, seed = 0x811c9dc5): number {
  let hash = seed;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash >>> 0;
}

/** 53 bits from two unrelated hashes, for where a collision among thousands of keys would refuse a sound write. */
export function keyChecksum(key: Key): number {
  let high = key.length;
  for (let i = 0; i < key.length; i++) {
    high = Math.imul(high ^ key.charCodeAt(i), 0x9e3779b1);
    high ^= high >>> 15;
  }
  return (high >>> 11) * 2 ** 32 + checksum(key);
}

export function entryChecksum({ kind, data }: Entry): number {
  return checksum(data, checksum(kind));
}
