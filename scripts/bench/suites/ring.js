import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'tiercache';
import { range } from '../entries.js';
import { drawZipf } from '../mixed-load.js';
import { withScope } from '../scope.js';
import { startCluster, statusOf } from '../servers/cluster.js';
import { readTrace } from '../trace.js';

const L1S = 4;
const L2S = 8;
/** Of the trace's distinct keys, the share that one node has room for. */
const SHARES = { l1: 0.05, l2: 0.01 };
/** A copy's value, its overhead, and a short key. */
const VALUE_BYTES = 100;
const COPY_BYTES = VALUE_BYTES + 250 + 16;
const IN_FLIGHT = 32;
const FILL_BATCH = 1000;
const SETTLE_TIMEOUT_MS = 20_000;

const valueFor = (key) => key.padEnd(VALUE_BYTES, '.');

export async function ring(_scope, { trace, reads, smoke }) {
  const whole = trace ? readTrace(trace) : Array.from(drawZipf(reads / 4, 0.99).subarray(0, reads), String);
  const keys = smoke ? whole.slice(0, reads) : whole;
  const distinct = [...new Set(keys)];
  const rows = [];
  for (const routing of ['tree', 'ring']) {
    console.error(`Ring: ${keys.length} reads of ${distinct.length} keys under "${routing}"`);
    rows.push({
      measure: `Database reads for ${keys.length.toLocaleString('en-US')} reads`,
      subject: `routing: ${routing}`,
      unit: 'reads',
      samples: [await withScope((scope) => countDatabaseReads(scope, routing, keys, distinct))],
      baseline: rows[0]?.samples,
    });
  }
  return rows;
}

function nodesFor(keyCount) {
  const maxBytes = (role) => Math.ceil(keyCount * SHARES[role]) * COPY_BYTES;
  return Object.fromEntries([
    ['db', {}],
    ...range(L1S, (index) => [`l1-${index + 1}`, { maxBytes: maxBytes('l1') }]),
    ...range(L2S, (index) => [`l2-${index + 1}`, { maxBytes: maxBytes('l2'), parent: `l1-${(index % L1S) + 1}` }]),
  ]);
}

async function countDatabaseReads(scope, routing, keys, distinct) {
  const nodes = await startCluster(scope, { routing, nodes: nodesFor(distinct.length) });
  const open = async ({ address }) => {
    const client = await connect({ endpoints: [address], nearCache: false });
    scope.defer(() => client.close());
    return client.cache('default');
  };
  const isDatabase = ({ role }) => role === 'database';
  const databaseReads = async () => (await statusOf(nodes)).nodes.find(isDatabase).counters.reads;

  // Straight into the database, so that every cache starts cold.
  const store = await open(nodes.find(isDatabase));
  for (let from = 0; from < distinct.length; from += FILL_BATCH) {
    await store.setMany(distinct.slice(from, from + FILL_BATCH).map((key) => [key, valueFor(key)]));
  }
  const caches = await Promise.all(nodes.filter(({ role }) => role === 'l2').map(open));
  await settle(nodes);

  const before = await databaseReads();
  const unread = keys.entries();
  const readInTurn = async () => {
    for (const [index, key] of unread) {
      if ((await caches[index % L2S].get(key)) !== valueFor(key)) throw new Error(`Read a wrong value for "${key}"`);
    }
  };
  await Promise.all(range(IN_FLIGHT, readInTurn));
  return (await databaseReads()) - before;
}

/** An L2 that started before its L1s would send all of its misses to the database. */
async function settle(nodes) {
  const deadline = performance.now() + SETTLE_TIMEOUT_MS;
  for (;;) {
    const status = await statusOf(nodes);
    if (status.settled && !status.nodes.some(({ role, parent }) => role === 'l2' && parent === 'db')) return;
    if (performance.now() > deadline) throw new Error('The L2s do not all read through the L1s');
    await sleep(100);
  }
}
