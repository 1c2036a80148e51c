import { cacheOf, DEFAULT_BOUNDS, type Key, MISSING, sameEntry, shortestSteadyLeaseMs } from '@tiercache/core';
import { ownersAmong } from './ring.ts';
import { FOLLOWED } from './world/followed.ts';
import type { Machine } from './world/machine.ts';
import type { World } from './world/world.ts';

/** The status tables that may stay filled in an idle cluster. Every other table must drain. */
const PERSISTENT_TABLES = new Set([
  'children',
  'heldKeys',
  'copies',
  'copyBytes',
  'receipts',
  'taggedKeys',
  'feedLagMs',
]);

/** Describes the first node that does not serve or has a call under way, if there is one. */
export function whyBusy(world: World): string | undefined {
  for (const machine of activeMachines(world)) {
    const problem = whyBusyAt(world, machine);
    if (problem) return `${machine.id} ${problem}`;
  }
  return undefined;
}

function whyBusyAt(world: World, machine: Machine): string | undefined {
  const { incarnation } = machine;
  if (!incarnation?.core.serving && !isBetweenRenewals(world, machine)) return 'does not serve';
  return incarnation?.session?.pending ? 'has an operation that has not finished' : undefined;
}

/**
 * Whether the node's lease has lapsed in the one way that a healthy cluster allows. The lease setting must be so short
 * that a node warns of it at start (see docs/reference/cluster-file.md), and the lapse must be shorter than one renewal
 * interval.
 */
function isBetweenRenewals(world: World, machine: Machine): boolean {
  const { settings, tickMs, machines } = world.plan;
  const intervalMs = settings.heartbeatMs + tickMs;
  const shortestMs = settings.leaseMs * Math.min(...machines.flatMap(({ leaseShares = [1] }) => leaseShares));
  const upstream = machine.cache?.router.upstream;
  const steadyMs = shortestSteadyLeaseMs(settings.heartbeatMs, tickMs, world.disk.lock !== undefined);
  if (!upstream?.attached || shortestMs >= steadyMs) return false;
  return upstream.leaseLeft(machine.now() - intervalMs) > 0;
}

/**
 * Describes the first thing that keeps a healed cluster from being quiescent, if there is one. In a quiescent cluster
 * every node is linked to its preferred parent, no work is left in any table, each parent lists as many keys for a
 * child as the child holds, and every live copy equals the store's entry.
 */
export function whyNotQuiescent(world: World, leftoverTags: ReadonlySet<Key> = new Set()): string | undefined {
  for (const machine of activeMachines(world)) {
    const problem = whyNotQuiescentAt(world, machine, leftoverTags);
    if (problem) return `${machine.id} ${problem}`;
  }
  return undefined;
}

/** Every machine but a standby. A deposed database counts until its incarnation has ended. */
function activeMachines(world: World): Machine[] {
  return world.machines.filter(
    (machine) => machine.incarnation || machine.plan.role !== 'database' || machine === world.database,
  );
}

/** The preferred parent. In a plan, `db` stands for whichever database is active. */
function homeOf(world: World, { plan }: Machine): string | undefined {
  return plan.parents[0] === 'db' ? world.database.id : plan.parents[0];
}

function isOnRing(world: World, { plan }: Machine): boolean {
  return world.plan.routing === 'ring' && plan.role === 'l2';
}

function l1sOf(world: World): string[] {
  return world.machinesOf('l1').map(({ id }) => id);
}

function whyNotQuiescentAt(world: World, machine: Machine, leftoverTags: ReadonlySet<Key>): string | undefined {
  const { incarnation } = machine;
  const busy = whyBusyAt(world, machine);
  if (busy || !incarnation) return busy;
  const { route, tables, counters, children, lanes, view } = incarnation.core.status();
  const l1s = l1sOf(world).join(' ');
  if (isOnRing(world, machine)) {
    if (lanes?.toSorted().join(' ') !== l1s) return `has ring links to ${lanes?.join(' ')}`;
  } else if (route[0]?.id !== homeOf(world, machine)) return 'is not linked to its preferred parent';
  const seesViews = world.plan.routing === 'ring' && machine.plan.role !== 'client';
  if (seesViews && view?.members.map(({ id }) => id).join(' ') !== l1s) return 'does not have every L1 in its view';

  const full = Object.keys(tables).find((name) => tables[name] !== 0 && !PERSISTENT_TABLES.has(name));
  if (full) return `has not drained its ${full}`;
  const { bounds, settings } = world.plan;
  if (tables.receipts && bounds.receiptLifeMs <= settings.leaseMs) return 'has not expired its receipts';

  if (tables.taggedKeys !== undefined) {
    const { disk } = world;
    const inMemory = [...disk.contents.tags.keys()].filter((key) => !disk.isIndexed(cacheOf(key))).length;
    // After a failure of the store, the database cannot know which tags the store has, and lists all that it may have.
    const isUnsure = counters.storeFailures || bounds.versionBlock < DEFAULT_BOUNDS.versionBlock;
    const most = isUnsure ? Infinity : inMemory + (counters.outsideWrites ? leftoverTags.size : 0);
    if (tables.taggedKeys < inMemory || tables.taggedKeys > most)
      return `lists ${tables.taggedKeys} tagged keys, and the stores with no index have ${inMemory}`;
  }

  const expected = childrenOf(world, machine);
  if (tables.children !== expected.length) return `has ${tables.children} links for ${expected.length} children`;
  for (const { id, heldKeys } of children) {
    const held = heldThrough(world, machine, world.machine(id)).length;
    if (heldKeys !== held) return `lists ${heldKeys} keys for ${id}, which holds ${held}`;
  }

  for (const { key, entry, state } of machine.cache?.copies() ?? []) {
    if (state === 'frozen') return `has ${key} frozen`;
    if (world.disk.rulesOf(cacheOf(key)).store === FOLLOWED.store) continue;
    const stored = world.disk.entries.get(key) ?? { ...MISSING, version: 0 };
    if (state === 'live' && !sameEntry(entry, stored)) return `has ${key} at v${entry.version}, not v${stored.version}`;
  }
  return undefined;
}

/** An L2 on a ring is a child of every L1, and of the database. */
function childrenOf(world: World, { id, plan }: Machine): Machine[] {
  return world.machines.filter(
    (machine) => homeOf(world, machine) === id || (plan.role === 'l1' && isOnRing(world, machine)),
  );
}

/** The keys with a copy at or below a child, for which this parent must list it. */
function heldThrough(world: World, parent: Machine, child: Machine): Key[] {
  const own = [...(child.cache?.copies() ?? [])].filter(({ state }) => state !== 'suspect').map(({ key }) => key);
  const keys = [...new Set([...own, ...childrenOf(world, child).flatMap((below) => heldThrough(world, child, below))])];
  if (!isOnRing(world, child)) return keys;
  const ownerOf = ownersAmong(world, l1sOf(world));
  return keys.filter((key) => ownerOf(key) === parent.id);
}
