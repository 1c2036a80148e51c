// The application's side of the footprint suite: any number of clients of one node.
import { connect } from 'tiercache';
import { keyAt, range, valueAt } from '../entries.js';
import { answer } from '../remote.js';

const BATCH = 500;
const BATCHES_IN_FLIGHT = 4;
const IN_FLIGHT = 64;
const WRITE_SHARE = 0.01;
const LONG_TIMEOUT = { timeout: '60s' };

const clients = [];
const caches = [];

function check(index, value) {
  if (value !== valueAt(index)) throw new Error(`Read ${JSON.stringify(value)} for ${keyAt(index)}`);
}

async function inBatches(keyCount, work) {
  let next = 0;
  const caller = async () => {
    while (next < keyCount) {
      const from = next;
      next += BATCH;
      await work(range(Math.min(BATCH, keyCount - from), (offset) => from + offset));
    }
  };
  await Promise.all(range(BATCHES_IN_FLIGHT, caller));
}

answer({
  async open({ address, count, nearCache }) {
    while (clients.length < count) {
      const client = await connect({ endpoints: [address], nearCache });
      clients.push(client);
      caches.push(client.cache('default'));
    }
  },
  writeAll: (keyCount) =>
    inBatches(keyCount, (indexes) => {
      const entries = indexes.map((index) => [keyAt(index), valueAt(index)]);
      return caches[0].setMany(entries, LONG_TIMEOUT);
    }),
  readAll: (keyCount) =>
    inBatches(keyCount, async (indexes) => {
      const values = await caches[0].getMany(indexes.map(keyAt), LONG_TIMEOUT);
      for (const [at, index] of indexes.entries()) check(index, values[at]);
    }),
  /** Draws keys evenly, with the clients taking turns. Returns the count of operations. */
  async mix({ keyCount, durationMs }) {
    const deadline = performance.now() + durationMs;
    let operations = 0;
    const caller = async () => {
      while (performance.now() < deadline) {
        const cache = caches[operations++ % caches.length];
        const index = Math.floor(Math.random() * keyCount);
        if (Math.random() < WRITE_SHARE) await cache.set(keyAt(index), valueAt(index));
        else check(index, await cache.get(keyAt(index)));
      }
    };
    await Promise.all(range(IN_FLIGHT, caller));
    return operations;
  },
  /** A lapse is counted only when the lease comes back, so one that is still under way is added. */
  lapses: () =>
    clients
      .map((client) => client.stats().lease)
      .reduce((sum, { lapses, remainingMs }) => sum + lapses + (remainingMs > 0 ? 0 : 1), 0),
  async close() {
    await Promise.all(clients.map((client) => client.close()));
  },
});
