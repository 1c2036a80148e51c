import { type Dial, Gateway, type PeerHost, type RoutingOptions, routeByRing, ScatteredNode } from '@tiercache/core';
import type { Network } from './network.ts';
import type { MachinePlan, WorldPlan } from './plan.ts';
import type { SimProcess } from './process.ts';
import type { Scheduler } from './scheduler.ts';

export interface RoutingEnvironment {
  readonly plan: WorldPlan;
  readonly network: Network;
  readonly scheduler: Scheduler;
}

/** The routing options that a ring and scattered caches add to one incarnation of a cache node. */
export function routingOptionsOf(
  world: RoutingEnvironment,
  machine: MachinePlan,
  process: SimProcess,
  incarnation: string,
): RoutingOptions {
  if (machine.role === 'l1') return partsOfL1(world, machine, process, incarnation);
  return machine.role === 'l2' ? partsOfL2(world, machine, process) : {};
}

function partsOfL1(
  world: RoutingEnvironment,
  { id, weight = 1 }: MachinePlan,
  process: SimProcess,
  incarnation: string,
): RoutingOptions {
  const { routing, scattered } = world.plan;
  if (routing !== 'ring' && !scattered) return {};
  const host: PeerHost = {
    dialPeer: (address, handler) => world.network.dialPeer(process, address, handler),
    soon: (work) => world.scheduler.after(0, () => process.deliver(work)),
  };
  return {
    member: { address: id, weight, incarnation },
    scattered:
      scattered && ((context, upstream) => new ScatteredNode(context, upstream, { ...scattered, incarnation }, host)),
  };
}

function partsOfL2(world: RoutingEnvironment, { parents }: MachinePlan, process: SimProcess): RoutingOptions {
  const { routing, scattered, machines } = world.plan;
  const idsOf = (wanted: string) => machines.filter(({ role }) => role === wanted).map(({ id }) => id);
  const l1s = idsOf('l1');
  // On a ring an L2 has no preferred L1, so the L2s are spread over the L1s in turn.
  const home = l1s.find((id) => id === parents[0]) ?? l1s[idsOf('l2').indexOf(process.id) % l1s.length];
  const homeFirst = l1s.toSorted((a, b) => Number(b === home) - Number(a === home));
  const dial: Dial = (address, handler) => world.network.dial(process, address, handler);
  return {
    upstream: routing === 'ring' ? routeByRing : undefined,
    scattered: scattered && ((context) => new Gateway(context, dial, homeFirst, new Set(scattered.caches.keys()))),
  };
}
