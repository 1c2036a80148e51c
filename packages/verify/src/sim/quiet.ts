import { cacheOf, DEFAULT_BOUNDS, type Key, MISSING, sameEntry } from '@tiercache/core';
import { FOLLOWED } from './world/followed.ts';
import type { Machine } from './world/machine.ts';
import type { World } from './world/world.ts';

/** Tables that may stay filled in a cluster with nothing to do. Every other one must drain. */
const LASTING = new Set(['children', 'heldKeys', 'copies', 'copyBytes', 'receipts', 'taggedKeys', 'feedLagMs']);

/** The first node that is down or has a call under way, if any. */
export function commotion(world: World): string | undefined {
  const busy = onDuty(world).find(({ life }) => !life?.core.serving || life.session?.pending);
  return busy && `${busy.id} ${busy.life?.core.serving ? 'has an operation that has not finished' : 'does not serve'}`;
}

/** The first thing that keeps a healed cluster from being at rest, if any. */
export function unrest(world: World): string | undefined {
  for (const machine of onDuty(world)) {
    const problem = unrestAt(world, machine);
    if (problem) return `${machine.id} ${problem}`;
  }
  return undefined;
}

/** Every machine but a standby. A deposed database counts until it has ended its life. */
function onDuty(world: World): Machine[] {
  return world.machines.filter(
    (machine) => machine.life || machine.plan.role !== 'database' || machine === world.database,
  );
}

function homeOf(world: World, { plan }: Machine): string | undefined {
  return plan.parents[0] === 'db' ? world.database.id : plan.parents[0];
}

function unrestAt(world: World, machine: Machine): string | undefined {
  const { life } = machine;
  if (!life?.core.serving) return 'does not serve';
  if (life.session?.pending) return 'has an operation that has not finished';
  const { route, tables, counters, children } = life.core.status();
  if (route[0]?.id !== homeOf(world, machine)) return 'is not at home';

  const full = Object.keys(tables).find((name) => tables[name] !== 0 && !LASTING.has(name));
  if (full) return `has not drained its ${full}`;
  const { bounds, settings } = world.plan;
  if (tables.receipts && bounds.receiptLifeMs <= settings.leaseMs) return 'has not expired its receipts';

  // A write that failed may leave tags that no store has.
  const mayHaveFailed = counters.storeFailures || bounds.versionBlock < DEFAULT_BOUNDS.versionBlock;
  const { tags } = world.disk.shelf;
  if (tables.taggedKeys !== undefined && !mayHaveFailed && tables.taggedKeys !== tags.size)
    return `lists ${tables.taggedKeys} tagged keys, and its stores have ${tags.size}`;

  const expected = childrenOf(world, machine);
  if (tables.children !== expected.length) return `has ${tables.children} links for ${expected.length} children`;
  for (const { id, heldKeys } of children) {
    const held = heldAt(world, world.machine(id)).size;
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

function childrenOf(world: World, { id }: Machine): Machine[] {
  return world.machines.filter((machine) => homeOf(world, machine) === id);
}

/** The keys with a copy at or below a node. */
function heldAt(world: World, machine: Machine): Set<Key> {
  const own = [...(machine.cache?.copies() ?? [])].filter(({ state }) => state !== 'suspect').map(({ key }) => key);
  return new Set([...own, ...childrenOf(world, machine).flatMap((child) => [...heldAt(world, child)])]);
}
