/** What goes wrong and when, from the seed alone: storms of overlapping faults, with a calm before each. */
import type { NodeConfig } from '@tiercache/server/config';
import type { Random } from '../random.ts';
import type { Route } from './network.ts';
import type { Direction } from './proxy.ts';

export const FAULT_KINDS = ['kill', 'terminate', 'pause', 'cut', 'one-way cut', 'isolate', 'break', 'delay'] as const;

export type FaultKind = (typeof FAULT_KINDS)[number];

type Strike =
  | { readonly kind: 'kill' | 'terminate' | 'pause'; readonly node: string }
  | { readonly kind: 'cut' | 'isolate' | 'break'; readonly routes: readonly Route[] }
  | { readonly kind: 'one-way cut'; readonly routes: readonly Route[]; readonly direction: Direction }
  | {
      readonly kind: 'delay';
      readonly routes: readonly Route[];
      /** Both, if absent. */
      readonly direction: Direction | undefined;
      readonly delayMs: number;
    };

/** `afterMs` counts from the start of its storm. */
export type Fault = Strike & { readonly afterMs: number; readonly lastsMs: number };

export interface Storm {
  readonly calmMs: number;
  readonly faults: readonly Fault[];
}

export interface Targets {
  readonly nodes: readonly Pick<NodeConfig, 'id' | 'role'>[];
  readonly routes: readonly Route[];
  readonly leaseMs: number;
}

export function* planStorms(random: Random, { nodes, routes, leaseMs }: Targets): Generator<Storm, never> {
  const kinds = deal(random, FAULT_KINDS);
  const roles = [...new Set(nodes.map(({ role }) => role))];
  const victims = { kill: deal(random, roles), terminate: deal(random, roles), pause: deal(random, roles) };
  const homeRoutes = routes.filter(({ home }) => home);
  const leases = (least: number, most: number) => random.int(least * leaseMs, most * leaseMs);
  // The other routes carry nothing until a failover.
  const oneRoute = () => [random.pick(random.chance(0.85) ? homeRoutes : routes)];

  function aim(kind: FaultKind): Strike {
    switch (kind) {
      case 'kill':
      case 'terminate':
      case 'pause': {
        const role = victims[kind].next().value;
        return { kind, node: random.pick(nodes.filter((node) => node.role === role)).id };
      }
      case 'cut':
      case 'break':
        return { kind, routes: oneRoute() };
      case 'isolate': {
        // With no parent to turn to, a node still has its children, and only its lease stops it serving them.
        const { child } = random.pick(homeRoutes);
        return { kind, routes: routes.filter((route) => route.child === child) };
      }
      case 'one-way cut':
        return { kind, routes: oneRoute(), direction: random.pick<Direction>(['up', 'down']) };
      case 'delay': {
        const direction = random.chance(0.5) ? undefined : random.pick<Direction>(['up', 'down']);
        return { kind, routes: oneRoute(), direction, delayMs: leases(0.01, 0.4) };
      }
    }
  }

  for (let calmMs = leases(0.5, 1); ; calmMs = leases(1, 4)) {
    const faults: Fault[] = [];
    // Two faults of one node or route would undo each other.
    const struck = new Set<string | Route>();
    for (let left = random.int(1, 5); left > 0; left--) {
      const strike = aim(kinds.next().value);
      const targets = 'node' in strike ? [strike.node] : strike.routes;
      if (targets.some((target) => struck.has(target))) continue;
      for (const target of targets) struck.add(target);
      // Some end before anybody suspects them, and most outlast a lease.
      const lastsMs = random.chance(0.3) ? leases(0.02, 0.5) : leases(0.8, 2.5);
      faults.push({ ...strike, afterMs: leases(0, 1), lastsMs });
    }
    yield { calmMs, faults };
  }
}

/** Every item once before any comes again, so that a short run meets them all. */
function* deal<T>(random: Random, items: readonly T[]): Generator<T, never> {
  for (;;) yield* random.shuffled(items);
}
