import { startContestant } from '../contestant.js';
import { withScope } from '../scope.js';
import { startCluster } from '../servers/cluster.js';
import { startRedis } from '../servers/redis.js';

const DATA = { keyCount: 1000, valueBytes: 100 };

/** In each race tiercache is the first contestant, and the others are its peers. */
const RACES = [
  {
    measure: 'Near-cache hits',
    load: { ...DATA, inFlight: 1 },
    contestants: [
      { name: 'tiercache', driver: 'tiercache', options: { nearCache: true } },
      { name: 'node-redis, client-side cache', driver: 'node-redis', options: { clientSideCache: true }, minRatio: 5 },
    ],
  },
  {
    measure: 'L2 hits, 64 in flight',
    load: { ...DATA, inFlight: 64 },
    contestants: [
      { name: 'tiercache', driver: 'tiercache', options: { nearCache: false } },
      { name: 'ioredis', driver: 'ioredis', minRatio: 1.5 },
      { name: 'ioredis, auto-pipelining', driver: 'ioredis', options: { enableAutoPipelining: true } },
      { name: 'node-redis', driver: 'node-redis' },
    ],
  },
];

export async function throughput(scope, plan) {
  const redis = await startRedis(scope);
  const nodes = await startCluster(scope, { l1: 1, l2PerL1: 1 });
  const servers = { redis, endpoints: nodes.filter(({ role }) => role === 'l2').map(({ address }) => address) };
  const rows = [];
  for (const race of RACES) rows.push(...(await withScope((inner) => runRace(inner, race, servers, plan))));
  return rows;
}

async function runRace(scope, { measure, load, contestants }, servers, { rounds, roundMs }) {
  console.error(`${measure}: warming up`);
  const runners = [];
  for (const [index, contestant] of contestants.entries()) {
    // Keys of its own, or its writes would invalidate what another has cached.
    const { run } = await startContestant(scope, contestant, servers, { ...load, prefix: `key${index}` });
    await run(roundMs);
    runners.push({ ...contestant, run, samples: [] });
  }

  for (let round = 1; round <= rounds; round++) {
    console.error(`${measure}: round ${round} of ${rounds}`);
    for (const { run, samples } of round % 2 ? runners : runners.toReversed()) samples.push(await run(roundMs));
  }

  return runners.map(({ name, samples, minRatio }, index) => {
    const ours = index === 0 ? undefined : runners[0].samples;
    return { measure, subject: name, unit: 'reads/s', samples, ours, minRatio };
  });
}
