// A contestant's reading process.
import { setTimeout as sleep } from 'node:timers/promises';
import { answer } from '../remote.js';

const READ_TIMEOUT_MS = 250;
const HOLD_TIMEOUT_MS = 10_000;

let cache;

answer({
  async open({ driver, options, servers }) {
    cache = await (await import(`../contestants/${driver}.js`)).open(servers, options);
  },
  /** Waits until the key reads as `value`, and from this process's own cache if the contestant has one. */
  async hold({ key, value }) {
    const deadline = performance.now() + HOLD_TIMEOUT_MS;
    while ((await cache.get(key)) !== value || (cache.hits && !(await cache.hits(key)))) {
      if (performance.now() > deadline) throw new Error(`the reader did not cache "${value}" in time`);
      await sleep(1);
    }
  },
  read: (key) => cache.get(key),
  leave() {
    setImmediate(() => process.exit());
  },
  /** A read that fails or hangs returns undefined, and so does not count as stale. */
  tryRead: (key) => Promise.race([cache.get(key).catch(() => undefined), sleep(READ_TIMEOUT_MS)]),
});
