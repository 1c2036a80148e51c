import { type Entry, formatDuration, type Key, TiercacheError } from '@tiercache/core';
import type { Leaf } from './leaf.ts';
import type { ReadPlan } from './options.ts';

/** Enough to keep a link busy, and far below the number of waiting requests at which a node refuses more (R13). */
export const READ_WINDOW = 512;

/** Reads any number of keys under one deadline. The first failure fails the call, and no further key is asked for. */
export async function readMany(leaf: Leaf, keys: readonly Key[], plan: ReadPlan): Promise<Entry[]> {
  const deadline = leaf.now() + plan.timeoutMs;
  const entries = new Array<Entry>(keys.length);
  const unread = keys.entries();
  let failed = false;

  async function readInTurn(): Promise<void> {
    for (const [index, key] of unread) {
      if (failed) return;
      const leftMs = Math.ceil(deadline - leaf.now());
      // Stale copies are served when time runs out, so the keys behind the window must still get theirs.
      if (leftMs <= 0 && !plan.staleIfError) {
        const message = `getMany reached only ${index} of ${keys.length} keys in ${formatDuration(plan.timeoutMs)}`;
        throw new TiercacheError('UNAVAILABLE', message);
      }
      const found = leaf.read(key, { ...plan, timeoutMs: Math.max(1, leftMs) });
      entries[index] = (found instanceof Promise ? await found : found).entry;
    }
  }

  try {
    await Promise.all(Array.from({ length: Math.min(READ_WINDOW, keys.length) }, readInTurn));
  } catch (error) {
    failed = true;
    throw error;
  }
  return entries;
}
