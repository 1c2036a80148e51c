import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'tiercache';
import { withScope } from '../scope.js';
import { LEASE_MS, startCluster } from '../servers/cluster.js';

const SIGNALS = ['SIGKILL', 'SIGSTOP'];
const READS_BACK = { measure: 'Reads back after a death', limit: 1500 };
const CRIT_WRITE = { measure: 'CritWrite past a dead holder', limit: LEASE_MS + 500 };
const READS_AFTER_SIGNAL = 50;
const SETTLE_TIMEOUT_MS = 20_000;

/** Each signal has a branch of its own: an L1 and three L2s, of which only the last survives these trials. */
const TRIALS = [
  { ...READS_BACK, victim: 'an L2', time: ({ l2s }, die) => timeReads([l2s[0], l2s[2]], () => die(l2s[0])) },
  { ...CRIT_WRITE, victim: 'an L2', time: ({ l2s }, die) => timeCritWrite(l2s[1], l2s[2], () => die(l2s[1])) },
  { ...READS_BACK, victim: 'an L1', time: ({ l1, l2s }, die) => timeReads([l2s[2]], () => die(l1)) },
];

export async function recovery(_scope, { faultRounds }) {
  const cases = SIGNALS.flatMap((signal) => TRIALS.map((trial) => ({ ...trial, signal, samples: [] })));
  for (let round = 1; round <= faultRounds; round++) {
    console.error(`Recovery: round ${round} of ${faultRounds}`);
    await withScope((scope) => runRound(scope, cases));
  }
  return cases
    .map(({ signal, victim, time, ...row }) => ({ ...row, subject: `${signal} of ${victim}`, unit: 'ms' }))
    .toSorted((a, b) => a.measure.localeCompare(b.measure));
}

async function runRound(scope, cases) {
  const nodes = await startCluster(scope, { l1: SIGNALS.length, l2PerL1: 3 });
  const branches = nodes
    .filter(({ role }) => role === 'l1')
    .map((l1) => ({ l1, l2s: nodes.filter(({ parent }) => parent === l1.id) }));
  await Promise.all(branches.map(settle));

  for (const { signal, time, samples } of cases) {
    const sample = await withScope((trial) =>
      time(branches[SIGNALS.indexOf(signal)], ({ pid }) => {
        process.kill(pid, signal);
        if (signal === 'SIGSTOP') trial.defer(() => process.kill(pid, 'SIGKILL'));
      }),
    );
    samples.push(sample);
  }
}

/** Connects with no near cache, which would hide an outage for as long as its lease runs. */
async function withCache(l2s, work) {
  const client = await connect({ endpoints: l2s.map(({ address }) => address), nearCache: false });
  try {
    return await work(client.cache('default'));
  } finally {
    await client.close();
  }
}

/** An L2 that started before its L1 may be linked to the database, and would not notice the L1's death. */
async function settle({ l1, l2s }) {
  const deadline = performance.now() + SETTLE_TIMEOUT_MS;
  for (const [index, l2] of l2s.entries()) {
    for (;;) {
      const key = crypto.randomUUID();
      await withCache([l2s.at(index - 1)], (cache) => cache.set(key, 'probe'));
      if ((await withCache([l2], (cache) => cache.getEntry(key)))?.source === 'l1') break;
      if (performance.now() > deadline) throw new Error(`${l2.id} does not read through ${l1.id}`);
      await sleep(100);
    }
  }
}

function check(value, expected) {
  if (value !== expected) throw new Error(`Read ${JSON.stringify(value)} where "${expected}" was written`);
}

/**
 * Measures from the signal to the end of the slowest read after it. The first read would not do, as it may finish
 * before the signal arrives. Each Read is paired with a CritRead, which no cache can answer, so the whole path to the
 * database has to work again.
 */
function timeReads(l2s, die) {
  return withCache(l2s, async (cache) => {
    const key = crypto.randomUUID();
    await cache.set(key, 'kept');
    const diedAt = performance.now();
    die();

    let slowest = { tookMs: 0, endedAt: diedAt };
    for (let read = 0; read < READS_AFTER_SIGNAL; read++) {
      const startedAt = performance.now();
      const values = await Promise.all([cache.get(key), cache.get(key, { critical: true })]);
      const endedAt = performance.now();
      for (const value of values) check(value, 'kept');
      if (endedAt - startedAt > slowest.tookMs) slowest = { tookMs: endedAt - startedAt, endedAt };
    }
    return slowest.endedAt - diedAt;
  });
}

function timeCritWrite(holder, survivor, die) {
  return withCache([survivor], async (cache) => {
    const key = crypto.randomUUID();
    // A CritWrite, so that a new database's own wait is over before the clock starts.
    await cache.set(key, 'old', { critical: true });
    check(await withCache([holder], (held) => held.get(key)), 'old');

    const diedAt = performance.now();
    die();
    await cache.set(key, 'new', { critical: true });
    const tookMs = performance.now() - diedAt;
    check(await cache.get(key), 'new');
    return tookMs;
  });
}
