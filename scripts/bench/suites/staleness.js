import { startRemote } from '../remote.js';
import { startCluster } from '../servers/cluster.js';
import { startEtcd } from '../servers/etcd.js';
import { startRedis } from '../servers/redis.js';

const CONTESTANTS = [
  { name: 'tiercache, critical writes', driver: 'tiercache', options: { nearCache: true, critical: true }, limit: 0 },
  { name: 'tiercache, plain writes', driver: 'tiercache', options: { nearCache: true } },
  { name: 'node-redis, client-side cache', driver: 'node-redis', options: { clientSideCache: true } },
  { name: 'BentoCache, with its bus', driver: 'bentocache', options: {} },
  { name: 'etcd', driver: 'etcd', options: {} },
];
const FULL = { writes: 200, watchMs: 8000 };
const SMOKE = { writes: 5, watchMs: 100 };

export async function staleness(scope, { rounds, faultRounds, smoke }) {
  const { writes, watchMs } = smoke ? SMOKE : FULL;
  const [redis, etcd] = [await startRedis(scope, { durable: true }), await startEtcd(scope)];
  const l2s = (await startCluster(scope, { l1: 1, l2PerL1: 2 })).filter(({ role }) => role === 'l2');
  const [writer, reader] = l2s.map(({ address }) => ({ redis, etcd, endpoints: [address] }));

  const runners = [];
  for (const { name, driver, options, limit } of CONTESTANTS) {
    const remote = startRemote(scope, new URL('staleness-writer.js', import.meta.url));
    const call = (method, argument) =>
      remote(method, argument).catch((error) => {
        throw new Error(`${name}: ${error.message}`);
      });
    await call('open', { driver, options, writer, reader });
    await call('countStaleReads', writes);
    runners.push({ name, limit, call, shares: [], cuts: [] });
  }

  for (let round = 1; round <= rounds; round++) {
    console.error(`Stale reads after a write: round ${round} of ${rounds}`);
    for (const { call, shares } of round % 2 ? runners : runners.toReversed()) {
      shares.push((1000 * (await call('countStaleReads', writes))) / writes);
    }
  }
  for (let round = 1; round <= faultRounds; round++) {
    console.error(`Stale reads behind a cut link: round ${round} of ${faultRounds}`);
    for (const { call } of runners) await call('prepareCut');
    await Promise.all(runners.map(async ({ call, cuts }) => cuts.push(await call('watchCut', watchMs))));
  }

  return [
    ...runners.map(({ name, limit, shares }) => ({
      measure: 'Stale reads just after a write',
      subject: name,
      unit: 'in 1,000',
      samples: shares,
      limit,
    })),
    ...runners.map(({ name, limit, cuts }) => ({
      measure: 'Stale behind a silent cut',
      subject: cuts.some(({ stillStale }) => stillStale) ? `${name} (stale to the end)` : name,
      unit: 'ms',
      samples: cuts.map(({ staleMs }) => staleMs),
      limit,
    })),
  ];
}
