/** What a seed decides for a run on scattered caches. */
import { DEFAULT_BOUNDS, EMBEDDED, type Key, MAX_DRIFT, type Role, type ScatteredRules } from '@tiercache/core';
import type { Random } from '../../random.ts';
import { drawSizes, drawWeights, nodeIds } from '../plan.ts';
import type { MachinePlan, WorldPlan } from '../world/plan.ts';

/** The faults that may get an L1 expelled from the view. */
export const L1_FAILURES = ['crash', 'stop', 'pause', 'cutDatabase', 'isolate', 'crashInTransfer'] as const;
const OTHER_FAULTS = [
  'join',
  'cutPeer',
  'cutPeers',
  'delayPeer',
  'breakPeer',
  'database',
  'child',
  'cutChild',
] as const;
const ACTIONS = ['set', 'delete', 'raise', 'burst', 'setMany', 'clear', 'load', 'setBrief', 'setLoose'] as const;

export type ScatteredFaultKind = (typeof L1_FAILURES)[number] | (typeof OTHER_FAULTS)[number];
export type ScatteredAction = (typeof ACTIONS)[number] | 'get';

/**
 * `carts` takes writes of one key, whose versions are known. `swept` takes `setMany`, `clear` and loads. The entries of
 * `brief` expire, and `loose` has unchecked reads.
 */
export type CacheName = 'carts' | 'swept' | 'brief' | 'loose';

export interface ScatteredPlan extends WorldPlan {
  /**
   * With `single`, an L1 fails only once the cluster has settled after the last failure. `gentle` is the same, but L1s
   * only crash, stop and join, and there is no other fault and no small table. With `reckless`, any number of L1s may
   * fail at any time.
   */
  readonly severity: 'gentle' | 'single' | 'reckless';
  readonly keys: Readonly<Record<CacheName, readonly Key[]>>;
  readonly ttlMs: number;
  /** Whether a limit is so small that a healthy cluster may answer `OVERLOADED`. */
  readonly hasTinyLimit: boolean;
  /** An L1 that is down at first, so that it can join later. */
  readonly spare: string | undefined;
  readonly actions: Readonly<Record<ScatteredAction, number>>;
  readonly faults: Readonly<Record<ScatteredFaultKind, number>>;
  readonly faultGapMs: number;
  readonly actionGapMs: number;
  readonly durationMs: number;
}

export function scatteredPlanOf(random: Random): ScatteredPlan {
  const severity = random.weighted({ gentle: 1, single: 7, reckless: 2 });
  const gentle = severity === 'gentle';
  const heartbeatMs = 200;
  const leaseMs = heartbeatMs * random.pick([5, 6]);
  const ttlMs = leaseMs * random.pick([0.2, 1]);
  const l1s = random.pick(severity === 'reckless' ? [1, 2, 3, 4, 5] : [2, 3, 3, 3, 4, 4, 5]);
  const routing = random.chance(0.25) ? 'ring' : 'tree';
  const tight = gentle ? 'none' : random.weighted({ none: 15, memory: 1, receipts: 3, requests: 1 });
  const wide = random.chance(0.05);
  const keysOf = (cache: CacheName, count: number) => Array.from({ length: count }, (_, at) => `${cache}/k${at}`);
  const actions = drawWeights(random, ACTIONS, [0, 0, 1, 3]);
  actions.set ||= 1;
  const faults = {
    ...drawWeights(random, L1_FAILURES, gentle ? [0] : [0, 1, 3]),
    ...drawWeights(random, OTHER_FAULTS, gentle ? [0] : [0, 1, 2]),
  };
  faults.crash ||= 1;
  const keepReadsMs = random.chance(0.5) ? leaseMs : undefined;
  const caches: Record<CacheName, ScatteredRules> = {
    carts: { keepReadsMs },
    swept: { keepReadsMs },
    brief: { ttlMs },
    loose: { keepReadsMs, unchecked: true },
  };

  return {
    severity,
    machines: machinesOf(random, l1s, routing),
    spare: l1s > 2 && random.chance(0.5) ? `l1-${l1s}` : undefined,
    routing,
    caches: new Map([['default', EMBEDDED]]),
    scattered: { caches: new Map(Object.entries(caches)), maxBytes: tight === 'memory' ? 3000 : 2 ** 20 },
    settings: { leaseMs, heartbeatMs, suspectAfterMs: heartbeatMs * random.pick([3, 4]), recovery: 'revalidate' },
    bounds: {
      ...DEFAULT_BOUNDS,
      ringPoints: 8,
      segments: random.pick([1, 2, 4, 4, 12]),
      ...drawSizes(random),
      chunkKeys: random.pick([1, 2, 2, 100]),
      requests: tight === 'requests' ? random.int(2, 6) : DEFAULT_BOUNDS.requests,
      keyReceipts: tight === 'receipts' ? random.int(1, 3) : DEFAULT_BOUNDS.keyReceipts,
      keyReceiptLifeMs: leaseMs * (gentle ? 12 : random.pick([3, 3, 6])),
    },
    tickMs: 50,
    latencyMs: random.pick([1, 10, 40]),
    jitter: true,
    keys: {
      carts: keysOf('carts', random.pick([1, 3, 8])),
      swept: keysOf('swept', actions.setMany + actions.clear + actions.load > 0 ? (wide ? 16 : 3) : 0),
      brief: keysOf('brief', actions.setBrief > 0 ? 2 : 0),
      loose: keysOf('loose', actions.setLoose > 0 ? 1 : 0),
    },
    ttlMs,
    hasTinyLimit: tight !== 'none',
    actions: { ...actions, get: Object.values(actions).reduce((sum, weight) => sum + weight) },
    faults: gentle ? { ...faults, stop: 1, join: 1, crashInTransfer: 1 } : faults,
    faultGapMs: leaseMs * random.pick([0.2, 0.4, 1]),
    actionGapMs: leaseMs * random.pick([0.1, 0.2, 0.5]),
    durationMs: leaseMs * random.int(3, 7),
  };
}

function machinesOf(random: Random, l1Count: number, routing: 'tree' | 'ring'): MachinePlan[] {
  const l1s = nodeIds('l1', l1Count);
  const l2s = nodeIds('l2', random.int(1, 2));
  const machine = (id: string, role: Role, parents: readonly string[]): MachinePlan => ({
    id,
    role,
    parents,
    capacity: { maxBytes: 10_000 },
    weight: random.pick([1, 1, 3]),
    clockRate: 1 + MAX_DRIFT * random.pick([-1, 1, 0]),
    clockStart: random.int(0, 1e6),
  });
  return [
    machine('db', 'database', []),
    ...l1s.map((id) => machine(id, 'l1', ['db'])),
    ...l2s.map((id) => machine(id, 'l2', routing === 'ring' ? ['db'] : [random.pick(l1s), 'db'])),
    ...nodeIds('client', 2).map((id) => machine(id, 'client', random.shuffled(l2s))),
  ];
}
