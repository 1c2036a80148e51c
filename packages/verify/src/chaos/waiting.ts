import { setTimeout } from 'node:timers/promises';

/** Far longer than a healthy cluster needs, so that a busy machine does not fail the run. */
export const WAIT_LIMIT_MS = 30_000;

/** Ends early, and without an error, when `signal` aborts. */
export function sleep(ms: number, signal: AbortSignal): Promise<void> {
  return setTimeout(ms, undefined, { signal }).catch(() => {});
}

/** Whether `work` finished within `WAIT_LIMIT_MS`, and before `signal` aborted. */
export async function finishesInTime(work: Promise<unknown>, signal: AbortSignal): Promise<boolean> {
  const finished = new AbortController();
  const late = sleep(WAIT_LIMIT_MS, AbortSignal.any([signal, finished.signal]));
  return Promise.race([work.then(() => true), late.then(() => false)]).finally(() => finished.abort());
}
