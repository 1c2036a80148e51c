import {
  assert,
  DEFAULT_BOUNDS,
  DEFAULT_SETTINGS,
  EMBEDDED,
  type Failure,
  type Session,
  TICK_MS,
} from '@tiercache/core';
import { Random } from '../random.ts';
import type { Machine } from '../sim/world/machine.ts';
import type { MachinePlan } from '../sim/world/plan.ts';
import { World } from '../sim/world/world.ts';

export type RoutingMode = 'tree' | 'ring';

/** How many nodes each tier has, below one database node. */
export interface ClusterShape {
  readonly l1: number;
  readonly l2: number;
  readonly client: number;
}

export const SCATTERED = 'scattered';

/** Long enough for every message that an operation causes to be sent, including batches that wait for a tick. */
const QUIET_MS = 4 * TICK_MS;
const CAPACITY = { maxBytes: 2 ** 20 };

/** Counts of the messages sent, over every link. */
export interface MessageCounts {
  /** All messages except the heartbeats. */
  messages: number;
  /** Heartbeats, the grants that answer them, and the keep-alives between L1s, which are sent at the same rate. */
  heartbeats: number;
  /** The messages between L1s whose reply a request waits for. */
  peerCalls: number;
}

/** A simulated cluster with no faults, whose messages are counted. Children are assigned to parents round-robin. */
export class CountedCluster {
  readonly clients: readonly Machine[];
  private readonly world: World;
  private counts: MessageCounts = { messages: 0, heartbeats: 0, peerCalls: 0 };

  constructor(shape: ClusterShape, routing: RoutingMode) {
    const tiers: MachinePlan[][] = [
      [{ id: 'db', role: 'database', parents: [] }],
      tier('l1', shape.l1, () => 'db'),
      tier('l2', shape.l2, (index) => (routing === 'ring' ? 'db' : `l1-${index % shape.l1}`)),
      tier('client', shape.client, (index) => `l2-${index % shape.l2}`),
    ];
    const plan = {
      machines: tiers.flat(),
      routing,
      caches: new Map([['default', EMBEDDED]]),
      scattered: { caches: new Map([[SCATTERED, {}]]), ...CAPACITY },
      settings: DEFAULT_SETTINGS,
      // Every L2 builds a ring. The number of points decides who owns a key, and not what the key costs.
      bounds: { ...DEFAULT_BOUNDS, ringPoints: 16 },
      tickMs: TICK_MS,
      latencyMs: 1,
      jitter: false,
    };
    const world = new World(plan, new Random(0));
    this.world = world;
    for (const machines of tiers) {
      for (const { id } of machines) world.machine(id).start();
      world.scheduler.run(DEFAULT_SETTINGS.leaseMs / 2);
    }
    assert(
      world.machines.every(({ incarnation }) => incarnation?.core.serving),
      'every node serves before anything is counted',
    );
    this.clients = world.machines.filter(({ plan }) => plan.role === 'client');

    world.network.taps.push((step, _from, _to, { type }) => {
      if (step === 'send') this.counts[type === 'heartbeat' || type === 'grant' ? 'heartbeats' : 'messages']++;
    });
    world.network.peerTaps.push((step, _from, _to, message) => {
      if (step !== 'send') return;
      const isPeerBatch = 'requests' in message;
      this.counts[isPeerBatch ? 'messages' : 'heartbeats']++;
      if (isPeerBatch && (message.requests.length > 0 || message.urgent)) this.counts.peerCalls++;
    });
  }

  /** Counts the messages sent in `durationMs` with no operation running. */
  idle(durationMs: number): MessageCounts {
    return this.count(() => this.world.scheduler.run(durationMs));
  }

  /** Has each client start the operation, and counts the messages until the cluster is quiescent. All must succeed. */
  perform(
    clients: readonly Machine[],
    start: (session: Session, done: (result: { type: string } | Failure) => void) => void,
  ): MessageCounts {
    const { scheduler } = this.world;
    return this.count(() => {
      let pending = clients.length;
      for (const { id, incarnation } of clients) {
        assert(incarnation?.session, `${id} is running`);
        start(incarnation.session, (result) => {
          if ('code' in result) throw new Error(`an operation of ${id} failed: ${result.message}`);
          pending--;
        });
      }
      const ended = scheduler.run(60_000, () => pending === 0);
      assert(ended, 'every operation ends');
      scheduler.run(QUIET_MS);
    });
  }

  private count(work: () => void): MessageCounts {
    this.counts = { messages: 0, heartbeats: 0, peerCalls: 0 };
    work();
    return { ...this.counts };
  }
}

function tier(role: keyof ClusterShape, length: number, parentOf: (index: number) => string): MachinePlan[] {
  return Array.from({ length }, (_, index) => ({
    id: `${role}-${index}`,
    role,
    parents: [parentOf(index)],
    capacity: CAPACITY,
  }));
}
