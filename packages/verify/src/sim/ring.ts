/** What a run on a ring adds: lanes of unequal length, and a judge of each change of route (R21). */
import { HashRing, type Key } from '@tiercache/core';
import { demand } from './violation.ts';
import type { Life } from './world/machine.ts';
import type { World } from './world/world.ts';

/** The L1 that a key goes to, if any of these nodes is one. */
export function ownersAmong(world: World, ids: readonly string[]): (key: Key) => string | undefined {
  const members = world.plan.machines.filter(({ id, role }) => role === 'l1' && ids.includes(id));
  const ring = new HashRing(
    members.map(({ id, weight = 1 }) => ({ id, weight })),
    world.plan.bounds.ringPoints,
  );
  return (key) => ring.ownerOf(key)?.id;
}

/** Makes some ways into and out of the L1s longer, so that news through one lane overtakes news through another. */
export function addUnequalLatencies({ plan, network, random }: World): void {
  const farMs = plan.settings.heartbeatMs * random.pick([0, 0.1, 0.3]);
  for (const l1 of plan.machines.filter(({ role }) => role === 'l1')) {
    for (const other of plan.machines.filter(({ role }) => role === 'l2' || role === 'database')) {
      for (const path of [network.path(l1.id, other.id), network.path(other.id, l1.id)])
        if (random.chance(0.3)) path.distanceMs = random.between(0, farMs);
    }
  }
}

interface Route {
  ownerOf: (key: Key) => string | undefined;
  /** The parents that have got a new link since the last change, and so perhaps a new lane. */
  readonly relinked: Set<string | undefined>;
  /** As the present tick began. A reset of a lane counts as a reroute too. */
  reroutes: number;
  live: readonly Key[];
  /** The keys that children were told of as moved, in this tick. */
  reportedMoved: Key[];
}

/** Demands that a change of route leaves alone every copy whose key keeps its lane, at the L2 and below. */
export function watchRoutes(world: World): void {
  const routes = new WeakMap<Life, Route>();
  world.onTick.push(({ life, cache, plan }) => {
    if (!life || !cache || plan.role !== 'l2') return;
    const { reroutes, resets } = cache.context.counters;
    demand(resets === 0, () => `R21: ${plan.id} made every copy suspect`);
    const live = [...cache.copies()].filter(({ state }) => state === 'live').map(({ key }) => key);
    const earlier = routes.get(life) ?? { ownerOf: () => undefined, relinked: new Set<string>() };
    routes.set(life, { ...earlier, reroutes, live, reportedMoved: [] });
  });
  world.network.taps.push((step, from, _to, message) => {
    if (step !== 'send' || message.type !== 'invalidate' || !message.moved) return;
    const { life } = world.machine(from);
    if (life) routes.get(life)?.reportedMoved.push(...message.keys);
  });
  world.onEvent.push(({ id, life, cache }, event) => {
    const route = life && routes.get(life);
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
