import { connect } from 'tiercache';
import { keyAt, range } from '../entries.js';
import { startCluster } from '../servers/cluster.js';

const DEPENDENTS = 100;
const BATCH = 900;
const FILLERS = 8;
const FILL_TIMEOUT = '60s';
const GROUP = 'measured';

export async function groups(scope, { rounds, entries, groupWrites }) {
  const subjects = [];
  for (const size of [entries / 10, entries]) {
    console.error(`Groups: filling a cache with ${size} entries`);
    subjects.push({ size, cache: await filledCache(scope, size), samples: [] });
  }
  // Round 0 warms up, and outlasts a new database's wait before its first CritWrite.
  for (let round = 0; round <= rounds; round++) {
    const totals = subjects.map(() => 0);
    for (let write = 0; write < groupWrites; write++) {
      for (const [index, subject] of subjects.entries()) totals[index] += await timeWrite(subject);
    }
    if (round === 0) continue;
    for (const [index, { samples }] of subjects.entries()) samples.push((1000 * totals[index]) / groupWrites);
  }
  const [small, large] = subjects.map(({ size, samples }) => ({
    measure: `CritWrite with ${DEPENDENTS} dependents`,
    subject: `among ${size.toLocaleString('en-US')} entries`,
    unit: 'µs',
    samples,
  }));
  return [small, { ...large, baseline: small.samples, maxRatio: 2 }];
}

/** A tenth of the entries depend on other groups, so that the index of dependents grows with the cache. */
async function filledCache(scope, size) {
  const nodes = await startCluster(scope, { l1: 1, l2PerL1: 1 });
  const client = await connect({ endpoints: [nodes.find(({ role }) => role === 'l2').address], nearCache: false });
  scope.defer(() => client.close());
  const cache = client.cache('default');
  const batch = (from, length) => range(length, (index) => [keyAt(from + index), 'filler']);

  let next = 0;
  const fill = async () => {
    while (next < size) {
      const from = next;
      next += DEPENDENTS + BATCH;
      await cache.setMany(batch(from, DEPENDENTS), { dependsOn: [`other-${from}`], timeout: FILL_TIMEOUT });
      await cache.setMany(batch(from + DEPENDENTS, BATCH), { timeout: FILL_TIMEOUT });
    }
  };
  await Promise.all(range(FILLERS, fill));
  return cache;
}

async function timeWrite({ cache, size }) {
  // Spread among the other keys, since neighbours would share the store's pages and hide its depth.
  const keys = range(DEPENDENTS, (index) => `${keyAt((index * size) / DEPENDENTS)}-view`);
  await cache.setMany(
    keys.map((key) => [key, 'view']),
    { dependsOn: [GROUP] },
  );
  if ((await cache.getMany(keys)).some((value) => value !== 'view')) throw new Error('A dependent was not kept');

  const startedAt = performance.now();
  await cache.set('source', 'changed', { group: GROUP, critical: true });
  const tookMs = performance.now() - startedAt;

  const [bystander, ...dependents] = await cache.getMany([keyAt(0), ...keys]);
  if (dependents.some((value) => value !== undefined)) throw new Error('A dependent outlived the write');
  if (bystander !== 'filler') throw new Error('The write removed an entry that did not depend on it');
  return tookMs;
}
