import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { keyAt, valueAt } from '../entries.js';
import { withScope } from '../scope.js';
import { CLI } from '../servers/cluster.js';
import { startClients, startProbedL2s } from './footprint-tree.js';

const MB = 2 ** 20;
const ROOMY_BYTES = 512 * MB;
/** The `maxBytes` limits for each million entries: the default, which fits three quarters of them, and half of that. */
const TIGHT_BYTES = [256 * MB, 128 * MB];
const STARTS_PER_ROUND = 3;
const SHARED_KEYS = 10_000;
/** Large enough that a client has a lease and holds keys, but so small that nearly all reads still reach the L2. */
const TINY_NEAR_CACHE = { maxEntries: 8 };

const START = 'Command, start to exit';
const CLIENTS = 'L2 CPU time, ten times the clients';
const KEYS = 'L2 CPU time, ten times the keys';
const MEMORY = 'L2 memory beyond key and value';
const RESIDENT = 'L2 resident size under churn';

const count = (number) => number.toLocaleString('en-US');
const lapseRow = (subject, lapses) => ({
  measure: 'Lease lapses',
  subject,
  unit: 'lapses',
  samples: [lapses],
  limit: 0,
});
const lapsesOf = async (l2) => (await l2.status()).counters.leaseLapses;

export async function footprint(_scope, plan) {
  const [start, clients, resident, memory, keys] = [START, CLIENTS, RESIDENT, MEMORY, KEYS].map(plan.wants);
  const rows = [];
  if (start || clients) {
    await withScope(async (scope) => {
      const l2s = await startProbedL2s(scope, SHARED_KEYS, [ROOMY_BYTES, ROOMY_BYTES]);
      if (start) rows.push(...(await commandStart(l2s[0], plan)));
      if (clients) rows.push(...(await moreClients(scope, l2s, plan)));
    });
  }
  if (resident || memory || keys) {
    await withScope(async (scope) => {
      console.error(`Footprint: writing ${count(plan.entries)} entries`);
      const limits = resident ? TIGHT_BYTES.map((bytes) => Math.round((bytes * plan.entries) / 1e6)) : [];
      const [full, tenth, ...tight] = await startProbedL2s(scope, plan.entries, [ROOMY_BYTES, ROOMY_BYTES, ...limits]);
      for (const [at, l2] of tight.entries())
        rows.push(...(await withScope((inner) => residentSize(inner, l2, limits[at], plan))));
      if (memory) rows.push(...(await withScope((inner) => overhead(inner, full, plan))));
      if (keys) rows.push(...(await moreKeys(scope, [tenth, full], plan)));
    });
  }
  return rows;
}

/** Takes a sample of each subject in each round, after one to warm up. The second may cost `maxRatio` times the first. */
async function compare({ measure, unit, maxRatio }, subjects, rounds) {
  console.error(`Footprint: ${measure}`);
  const runners = subjects.map((subject) => ({ ...subject, samples: [] }));
  for (let round = 0; round <= rounds; round++) {
    for (const { sample, samples } of round % 2 ? runners : runners.toReversed()) samples.push(await sample());
  }
  const [easy, hard] = runners.map(({ subject, samples }) => ({ measure, subject, unit, samples: samples.slice(1) }));
  return [easy, { ...hard, baseline: easy.samples, maxRatio }];
}

function commandStart({ address }, { rounds }) {
  // Reading extra certificates would slow both commands alike, and so flatter the ratio.
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: undefined };
  const timed = (args, expected) => async () => {
    const startedAt = performance.now();
    for (let start = 0; start < STARTS_PER_ROUND; start++) {
      const { stdout } = await promisify(execFile)(process.execPath, args, { env });
      if (stdout.trim() !== expected) throw new Error(`node ${args.join(' ')} printed ${JSON.stringify(stdout)}`);
    }
    return (performance.now() - startedAt) / STARTS_PER_ROUND;
  };
  const subjects = [
    { subject: 'node -e 0', sample: timed(['-e', '0'], '') },
    { subject: 'tiercache read', sample: timed([CLI, 'read', keyAt(0), '--connect', address], valueAt(0)) },
  ];
  return compare({ measure: START, unit: 'ms', maxRatio: 5 }, subjects, rounds);
}

async function cpuPerOperation({ probe }, clients, keyCount, durationMs) {
  const before = await probe('cpuMicroseconds');
  const operations = await clients('mix', { keyCount, durationMs });
  return (1000 * ((await probe('cpuMicroseconds')) - before)) / operations;
}

async function moreClients(scope, l2s, { rounds, roundMs, smoke }) {
  const subjects = [];
  for (const [index, size] of (smoke ? [2, 20] : [100, 1000]).entries()) {
    const l2 = l2s[index];
    const clients = await startClients(scope, l2, { count: size, nearCache: TINY_NEAR_CACHE });
    await clients('readAll', SHARED_KEYS);
    const sample = () => cpuPerOperation(l2, clients, SHARED_KEYS, roundMs);
    subjects.push({ subject: `${count(size)} clients`, sample, clients });
  }
  const row = { measure: CLIENTS, unit: 'ns/operation', maxRatio: 1.5 };
  const rows = await compare(row, subjects, rounds);
  const { subject, clients } = subjects[1];
  return [...rows, lapseRow(`an L2 and its ${subject}`, (await clients('lapses')) + (await lapsesOf(l2s[1])))];
}

async function moreKeys(scope, l2s, { rounds, roundMs, entries }) {
  const subjects = [];
  for (const [index, size] of [entries / 10, entries].entries()) {
    const clients = await startClients(scope, l2s[index]);
    if ((await l2s[index].status()).tables.copies < size) await clients('readAll', size);
    subjects.push({
      subject: `${count(size)} keys`,
      sample: () => cpuPerOperation(l2s[index], clients, size, roundMs),
    });
  }
  return compare({ measure: KEYS, unit: 'ns/operation', maxRatio: 1.5 }, subjects, rounds);
}

async function overhead(scope, l2, { entries }) {
  console.error('Footprint: memory for each entry');
  const child = await startClients(scope, l2, { nearCache: { maxBytes: ROOMY_BYTES } });
  const before = await l2.probe('liveBytes');
  await child('readAll', entries);
  const grown = (await l2.probe('liveBytes')) - before;
  const { copies, heldKeys } = (await l2.status()).tables;
  if (copies !== entries || heldKeys !== entries) {
    throw new Error(`Of ${entries} entries, the L2 has ${copies} copies, and its child holds ${heldKeys}`);
  }
  const lapses = (await lapsesOf(l2)) + (await child('lapses'));
  await child('close');
  const subject = `${count(entries)} entries`;
  const bytes = grown / entries - keyAt(0).length - valueAt(0).length;
  return [
    { measure: MEMORY, subject, unit: 'bytes/entry', samples: [bytes], limit: 250 },
    lapseRow(`an L2 and its child, with ${subject}`, lapses),
  ];
}

async function residentSize(scope, l2, maxBytes, { entries }) {
  console.error('Footprint: resident size under churn');
  const idle = await l2.probe('residentBytes');
  const child = await startClients(scope, l2, { nearCache: { maxBytes: maxBytes / 8 } });
  for (let pass = 0; pass < 2; pass++) await child('readAll', entries);
  const peak = await l2.probe('peakResidentBytes');
  await child('close');
  if (!((await l2.status()).counters.evictions > 0)) throw new Error('The L2 evicted nothing, so there was no churn');
  return [
    {
      measure: RESIDENT,
      subject: `peak, with maxBytes ${Math.round(maxBytes / MB)} MB and ${Math.round(idle / MB)} MB when idle`,
      unit: 'MB',
      samples: [peak / MB],
      limit: (1.5 * maxBytes + idle) / MB,
    },
  ];
}
