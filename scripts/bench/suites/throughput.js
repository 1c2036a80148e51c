// The races beside other caches. `minRatio` is the target: the least that our rate may be, divided by that peer's.
import { race } from '../race.js';
import { readTrace } from '../trace.js';

const ours = (options, name = 'tiercache') => ({ name, driver: 'tiercache', options });
const NODE_REDIS = { name: 'node-redis', driver: 'node-redis' };
const CACHING_REDIS = { ...NODE_REDIS, name: 'node-redis, client-side cache', options: { clientSideCache: true } };
const IOREDIS = { name: 'ioredis', driver: 'ioredis' };
const BENTOCACHE = { name: 'BentoCache', driver: 'bentocache' };

const HITS = { keyCount: 1000, valueBytes: 100, mustHit: true };
const TWO_APPLICATIONS = { processes: 2, inFlight: 32 };
const YCSB = [
  { name: 'A', writeShare: 0.5 },
  { name: 'B', writeShare: 0.05, minRatio: 1 },
  { name: 'C', writeShare: 0 },
];
const TRACE_NEAR_SHARE = 0.1;

/** A suite that runs the races which `racesOf(plan)` lists. */
const suite = (unit, racesOf) => async (_scope, plan) => {
  const rows = [];
  for (const each of racesOf(plan)) rows.push(...(await race({ unit, ...each }, plan)));
  return rows;
};

export const near = suite('reads/s', () => [
  {
    measure: 'Near-cache hits',
    load: { ...HITS, inFlight: 1 },
    contestants: [
      ours({ nearCache: true }),
      { ...CACHING_REDIS, minRatio: 12 },
      { ...BENTOCACHE, options: { serialize: false } },
      { name: 'the limit', driver: 'limit', minRatio: 0.6 },
    ],
  },
]);

export const l2 = suite('reads/s', () => [
  {
    measure: 'L2 hits, 64 in flight',
    load: { ...HITS, inFlight: 64 },
    contestants: [
      ours({ nearCache: false }),
      { ...NODE_REDIS, minRatio: 1 },
      { ...IOREDIS, minRatio: 1.5 },
      { ...IOREDIS, name: 'ioredis, auto-pipelining', options: { enableAutoPipelining: true } },
    ],
  },
  {
    measure: 'L2 hits, 1 in flight',
    load: { ...HITS, inFlight: 1 },
    contestants: [ours({ nearCache: false }), { ...NODE_REDIS, minRatio: 0.6 }, IOREDIS],
  },
]);

export const twitter = suite('operations/s', ({ keys }) => [
  {
    measure: 'Twitter-like, critical writes',
    load: { ...TWO_APPLICATIONS, keyCount: keys, valueBytes: 273, exponent: 1.2, writeShare: 0.01 },
    contestants: [
      ours({ nearCache: true, critical: true }),
      { ...CACHING_REDIS, minRatio: 2 },
      { name: 'etcd', driver: 'etcd', minRatio: 20 },
    ],
  },
]);

export const ycsb = suite('operations/s', ({ keys }) =>
  YCSB.map(({ name, writeShare, minRatio }) => ({
    measure: `YCSB ${name}`,
    load: { ...TWO_APPLICATIONS, keyCount: keys, valueBytes: 1000, exponent: 0.99, writeShare },
    contestants: [ours({ nearCache: true }), { ...CACHING_REDIS, minRatio }, BENTOCACHE],
  })));

export const writes = suite('writes/s', ({ keys }) => {
  const load = { keyCount: keys, valueBytes: 100, writeShare: 1, inFlight: 256 };
  return [
    {
      measure: 'Durable Write, 256 in flight',
      load,
      contestants: [ours({ nearCache: false }), { ...NODE_REDIS, minRatio: 0.4 }],
    },
    {
      measure: 'CritWrite with 4 holders',
      load,
      contestants: [
        { ...ours({ nearCache: false, critical: true }, 'CritWrite, 4 holders'), holders: 4 },
        { ...ours({ nearCache: false }, 'Write, 4 holders'), holders: 4, minRatio: 0.5 },
        ours({ nearCache: false }, 'Write, no holder'),
      ],
    },
  ];
});

export const trace = suite('reads/s', ({ trace: path }) => {
  const maxEntries = Math.ceil(new Set(readTrace(path)).size * TRACE_NEAR_SHARE);
  return [
    {
      measure: 'Trace',
      load: { trace: path, valueBytes: 100, inFlight: 64 },
      contestants: [ours({ nearCache: true }), CACHING_REDIS, BENTOCACHE].map((contestant) => ({
        ...contestant,
        options: { ...contestant.options, maxEntries },
      })),
    },
  ];
});
