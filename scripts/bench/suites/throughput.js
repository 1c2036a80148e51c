// The races beside other caches. `minRatio` is the target: the least that our rate may be, divided by that peer's.
import { race } from '../race.js';
import { readTrace } from '../trace.js';

const ours = (options, name = 'tiercache') => ({ name, driver: 'tiercache', options });
const released = (options, name = 'the release') => ours({ ...options, release: true }, name);
/** This build and the release, set up alike. */
const besideRelease = (options, minRatio) => [ours(options), { ...released(options), minRatio }];
const NODE_REDIS = { name: 'node-redis', driver: 'node-redis' };
const CACHING_REDIS = { ...NODE_REDIS, name: 'node-redis, client-side cache', options: { clientSideCache: true } };
const DURABLE_REDIS = { ...NODE_REDIS, name: 'node-redis, appendfsync always' };
const IOREDIS = { name: 'ioredis', driver: 'ioredis' };
const BENTOCACHE = { name: 'BentoCache', driver: 'bentocache' };

const HITS = { keyCount: 1000, valueBytes: 100, mustHit: true };
const TWO_APPLICATIONS = { processes: 2, inFlight: 32 };
const YCSB = [
  { name: 'A', writeShare: 0.5, minRatio: 0.5 },
  { name: 'B', writeShare: 0.05, minRatio: 1.2 },
  { name: 'C', writeShare: 0 },
];
const TRACE_NEAR_SHARE = 0.1;

/** A suite that runs the races which `racesOf(plan)` lists. */
const suite = (unit, racesOf) => async (_scope, plan) => {
  const rows = [];
  for (const each of racesOf(plan)) {
    if (plan.wants(each.measure)) rows.push(...(await race({ unit, ...each }, plan)));
  }
  return rows;
};

export const near = suite('reads/s', () => [
  {
    measure: 'Near-cache hits',
    load: { ...HITS, inFlight: 1 },
    contestants: [
      ...besideRelease({ nearCache: true }, 1),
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
      ...besideRelease({ nearCache: false }, 1.5),
      { ...NODE_REDIS, minRatio: 1 },
      { ...IOREDIS, minRatio: 1.5 },
      { ...IOREDIS, name: 'ioredis, auto-pipelining', options: { enableAutoPipelining: true } },
    ],
  },
  {
    measure: 'L2 hits, 1 in flight',
    load: { ...HITS, inFlight: 1 },
    contestants: [...besideRelease({ nearCache: false }, 1), { ...NODE_REDIS, minRatio: 0.6 }, IOREDIS],
  },
]);

export const twitter = suite('operations/s', ({ keys }) => [
  {
    measure: 'Twitter-like, critical writes',
    load: { ...TWO_APPLICATIONS, keyCount: keys, valueBytes: 273, exponent: 1.2, writeShare: 0.01 },
    contestants: [
      ...besideRelease({ nearCache: true, critical: true }),
      { ...CACHING_REDIS, minRatio: 2 },
      { name: 'etcd', driver: 'etcd', minRatio: 20 },
    ],
  },
]);

export const ycsb = suite('operations/s', ({ keys }) =>
  YCSB.map(({ name, writeShare, minRatio }) => ({
    measure: `YCSB ${name}`,
    load: { ...TWO_APPLICATIONS, keyCount: keys, valueBytes: 1000, exponent: 0.99, writeShare },
    contestants: [...besideRelease({ nearCache: true }), { ...CACHING_REDIS, minRatio }, BENTOCACHE],
  })));

export const writes = suite('writes/s', ({ keys }) => {
  const load = { keyCount: keys, valueBytes: 100, writeShare: 1, inFlight: 256 };
  return [
    {
      measure: 'Durable Write, 256 in flight',
      load,
      contestants: [...besideRelease({ nearCache: false }, 2.5), DURABLE_REDIS],
    },
    {
      measure: 'Durable Write, direct to the database node',
      load,
      contestants: [
        ...besideRelease({ nearCache: false }).map((contestant) => ({ ...contestant, linkTo: 'database' })),
        { ...DURABLE_REDIS, minRatio: 0.5 },
      ],
    },
    {
      measure: 'Increment of one key, 64 callers',
      load: { ...load, inFlight: 64, counter: true },
      contestants: [
        ours({ nearCache: false }),
        { ...ours({ nearCache: false }, 'Write to separate keys'), load: { counter: false }, minRatio: 0.5 },
        released({ nearCache: false }, 'the release, by compare-and-set'),
      ],
    },
    {
      measure: 'CritWrite with 4 holders',
      load,
      contestants: [
        { ...ours({ nearCache: false, critical: true }, 'CritWrite, 4 holders'), holders: 4 },
        { ...released({ nearCache: false, critical: true }), holders: 4, minRatio: 1 },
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
