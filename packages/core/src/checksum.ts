import type { Entry } from './entry.ts';

/** FNV-1a over a string's code units, unsigned. It tells accidents apart, and is no defence against design. */
export function checksum(text: string, seed = 0x811c9dc5): number {
  let hash = seed;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash >>> 0;
}

export function entryChecksum({ kind, data }: Entry): number {
  return checksum(data, checksum(kind));
}
