import type { Entry, Key } from './entry.ts';

/** Unsigned FNV-1a over a string's code units. It detects accidental differences, and is not cryptographic. */
export function checksum(text: string, seed = 0x811c9dc5): number {
  let hash = seed;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash >>> 0;
}

/** A 53-bit hash of a key. A receipt can hold thousands of these, and a collision would refuse a valid write. */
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
