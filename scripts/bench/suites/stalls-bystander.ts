// A client that has nothing to do with the large job, in a process of its own so that the job's caller cannot delay it.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Cache, connect } from 'tiercache';
import { answer } from '../remote.js';

const PAUSE_MS = 10;
const PATIENCE = { timeout: '2m' } as const;

let worstMs = 0;
let failures = 0;
let turn: Promise<void> = Promise.resolve();

async function timed(call: () => Promise<unknown>): Promise<void> {
  const calledAt = performance.now();
  await call().catch(() => failures++);
  worstMs = Math.max(worstMs, performance.now() - calledAt);
}

async function writeAndRead(cache: Cache<number>, value: number): Promise<void> {
  await timed(() => cache.set('key', value, PATIENCE));
  await timed(async () => {
    if ((await cache.get('key', PATIENCE)) !== value) throw new Error('The read missed the write before it');
  });
}

async function keepCalling(cache: Cache<number>): Promise<never> {
  for (let value = 0; ; value++) {
    turn = writeAndRead(cache, value);
    await turn;
    await sleep(PAUSE_MS);
  }
}

answer({
  async start({ address, cacheName }: { address: string; cacheName: string }) {
    // A near cache would answer the reads, and hide a stalled node.
    const client = await connect({ endpoints: [address], nearCache: false });
    void keepCalling(client.cache<number>(cacheName));
  },
  /** Waits for the calls under way, and reports on all calls since the last report. */
  async report() {
    await turn;
    const report = { worstMs, failures };
    worstMs = failures = 0;
    return report;
  },
});
