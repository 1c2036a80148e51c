/** What a run on a ring adds: ring links of unequal latency, and a check of each change of route (R21). */
import { HashRing, type Key } from '@tiercache/core';
import { demand } from './violation.ts';
import type { SimIncarnation } from './world/machine.ts';
import type { World } from './world/world.ts';

/** Returns a function that gives a key's owner, on a ring of those L1s that are among `ids`. */
export function ownersAmong(world: World, ids: readonly string[]): (key: Key) => string | undefined {
  const members = world.plan.machines.filter(({ id, role }) => role === 'l1' && ids.includes(id));
  const ring = new HashRing(
    members.map(({ id, weight = 1 }) => ({ id, weight })),
    world.plan.bounds.ringPoints,
  );
  return (key) => ring.ownerOf(key)?.id;
}

/**
 * Makes some paths into and out of the L1s slower, so that a message through one L1 can overtake an earlier message
 * through another.
 */
export function addUnequalLatencies({ plan, network, random }: World): void {
  const farMs = plan.settings.heartbeatMs * random.pick([0, 0.1, 0.3]);
  for (const l1 of plan.machines.filter(({ role }) => role === 'l1')) {
    for (const other of plan.machines.filter(({ role }) => role === 'l2' || role === 'database')) {
      for (const path of [network.path(l1.id, other.id), network.path(other.id, l1.id)])
        if (random.chance(0.3)) path.distanceMs = random.between(0, farMs);
    }
  }
}

/** What is known of one L2's routing, for comparison with the state after its next reroute. */
interface Route {
  ownerOf: (key: Key) => string | undefined;
  /**
   * The parents to which the L2 has attached since its last reroute. Their ring links may be new, so copies of their
   * keys may be disturbed.
   */
  readonly relinked: Set<string | undefined>;
  /** The `reroutes` counter when the current tick began. A reset of a ring link raises that counter too. */
  reroutes: number;
  /** The keys that had a live copy when the current tick began. */
  live: readonly Key[];
  /** The keys that the L2 has reported to its children as moved, in this tick. */
  reportedMoved: Key[];
}

/** Checks that a change of route disturbs no copy whose key stays on the same ring link, at the L2 or below it. */
export function watchRoutes(world: World): void {
  const routes = new WeakMap<SimIncarnation, Route>();
  world.onTick.push(({ incarnation, cache, plan }) => {
    if (!incarnation || !cache || plan.role !== 'l2') return;
    const { reroutes, resets } = cache.context.counters;
    demand(resets === 0, () => `R21: ${plan.id} made every copy suspect`);
    const live: Key[] = [];
    for (const { key, state } of cache.copies()) if (state === 'live') live.push(key);
    const { ownerOf, relinked } = routes.get(incarnation) ?? { ownerOf: () => undefined, relinked: new Set<string>() };
    routes.set(incarnation, { ownerOf, relinked, reroutes, live, reportedMoved: [] });
  });
  world.network.taps.push((step, from, _to, message) => {
    if (step !== 'send' || message.type !== 'invalidate' || !message.moved) return;
    const { incarnation } = world.machine(from);
    if (incarnation) routes.get(incarnation)?.reportedMoved.push(...message.keys);
  });
  world.onEvent.push(({ id, incarnation, cache }, event) => {
    const route = incarnation && routes.get(incarnation);
    if (!route || !cache) return;
    if (event.type === 'attached') route.relinked.add(event.parent.id);
    if (event.type !== 'rerouted') return;
    const ownerOf = ownersAmong(world, event.lanes);
    if (cache.context.counters.reroutes === route.reroutes + 1) {
      const disturbed = [...route.reportedMoved, ...route.live.filter((key) => cache.copy(key)?.state !== 'live')];
      const stayed = disturbed.find((key) => ownerOf(key) === route.ownerOf(key) && !route.relinked.has(ownerOf(key)));
      demand(stayed === undefined, () => `R21: ${id} disturbed ${stayed}, which did not move`);
    }
    route.ownerOf = ownerOf;
    route.relinked.clear();
  });
}
