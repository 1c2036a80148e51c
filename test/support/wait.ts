import { setTimeout as delay } from 'node:timers/promises';
import { vi } from 'vitest';

/** Far longer than anything should take, because a loaded machine is not a failure. */
const WAIT_LIMIT_MS = 20_000;
const POLL_MS = 20;

/** For what takes a good part of a second, such as a node's start. Asking more often would take the processor from it. */
export const SLOW_POLL_MS = 100;

/** Runs `assertions` until none throws, and gives their result. Past the timeout, the last failure is thrown. */
export function eventually<T>(
  assertions: () => T | Promise<T>,
  timeout = WAIT_LIMIT_MS,
  interval = POLL_MS,
): Promise<T> {
  return vi.waitFor(assertions, { timeout, interval });
}

/** Waits for `condition` to give something truthy, and gives that. Unlike `eventually`, it lets a throw through. */
export async function until<T>(what: string, condition: () => T | Promise<T>, timeout = WAIT_LIMIT_MS) {
  const deadline = performance.now() + timeout;
  for (;;) {
    const result = await condition();
    if (result) return result;
    if (performance.now() > deadline) throw new Error(`waited ${timeout} ms until ${what}`);
    await delay(POLL_MS);
  }
}

/** Follows a promise, so that a test can ask whether it is still pending. */
export function track<T>(promise: Promise<T>) {
  const tracked = { promise, settled: false };
  const settle = () => {
    tracked.settled = true;
  };
  promise.then(settle, settle);
  return tracked;
}

/** Only for a test of expiry on real processes, whose clocks it cannot move. `time` is by `performance.now()`. */
export function untilTime(time: number) {
  return until('the time has come', () => performance.now() > time);
}

/**
 * The time by which an entry whose write was just acknowledged must have expired, allowing for the worst clock drift.
 */
export function expiryDeadline(ttlMs: number): number {
  return performance.now() + ttlMs * 1.02 + 25;
}
