import { formatDuration, type Key, TiercacheError } from '@tiercache/core';
import type { ClientNode } from './client-node.ts';
import type { ReadPlan } from './options.ts';

/** Enough to keep a link busy, and far below the number of waiting requests at which a node refuses more (R13). */
export const READ_WINDOW = 512;

/** Reads any number of keys under one deadline. The first failure fails the call, and no further key is asked for. */
export async function readMany<R, P extends Pick<ReadPlan, 'timeoutMs'> & Partial<ReadPlan>>(
  node: ClientNode,
  keys: readonly Key[],
  plan: P,
  read: (key: Key, plan: P) => R | Promise<R>,
): Promise<R[]> {
  const deadline = node.now() + plan.timeoutMs;
  const results = new Array<R>(keys.length);
  const unread = keys.entries();
  let failed = false;

  async function readInTurn(): Promise<void> {
    for (const [index, key] of unread) {
      if (failed) return;
      const leftMs = Math.ceil(deadline - node.now());
      // A call that accepts a stale copy or has a fallback can still succeed, so its remaining keys are read anyway.
      if (leftMs <= 0 && !plan.staleIfError && !plan.failFast) {
        const message = `the call reached only ${index} of ${keys.length} keys in ${formatDuration(plan.timeoutMs)}`;
        throw new TiercacheError('UNAVAILABLE', message);
      }
      const result = read(key, { ...plan, timeoutMs: Math.max(1, leftMs) });
      results[index] = result instanceof Promise ? await result : result;
    }
  }

  try {
    await Promise.all(Array.from({ length: Math.min(READ_WINDOW, keys.length) }, readInTurn));
  } catch (error) {
    failed = true;
    throw error;
  }
  return results;
}
