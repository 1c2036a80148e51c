import { getHeapStatistics } from 'node:v8';
import { formatSize, TiercacheError } from '@tiercache/core';
import type { NodeConfig } from './config/index.ts';

/** The rest is for holder tables, messages in flight, and the room that the garbage collector needs to work. */
const SHARE_FOR_COPIES = 0.6;

/** Copies live on the V8 heap, whose limit would otherwise kill the node on the day that its cache fills. */
export function checkHeap({ id, role, maxBytes }: NodeConfig, heapBytes = getHeapStatistics().heap_size_limit): void {
  const room = heapBytes * SHARE_FOR_COPIES;
  if (role === 'database' || maxBytes <= room) return;
  const neededMb = Math.ceil(maxBytes / SHARE_FOR_COPIES / 2 ** 20);
  throw new TiercacheError(
    'INVALID',
    `${id} has maxBytes ${formatSize(maxBytes)}, but Node.js has a heap of ${formatSize(heapBytes)} here, with room ` +
      `for ${formatSize(room)} of copies. Lower maxBytes, or set NODE_OPTIONS=--max-old-space-size=${neededMb}`,
  );
}
