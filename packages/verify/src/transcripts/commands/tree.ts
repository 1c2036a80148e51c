import {
  type Bounds,
  DEFAULT_BOUNDS,
  DEFAULT_CACHE,
  DEFAULT_SETTINGS,
  EMBEDDED,
  type Role,
  TICK_MS,
} from '@tiercache/core';
import { IN_MEMORY, READ_THROUGH } from '../../sim/world/disk.ts';
import { FOLLOWED, unfollowed } from '../../sim/world/followed.ts';
import type { MachinePlan, WorldPlan } from '../../sim/world/plan.ts';
import type { Line } from '../line.ts';

const EXTRAS = ['standby', 'tables', 'ring', 'scattered', 'index'];

/** Parses the first command of a transcript, which lists branches such as `l1-1/l2-1/alice`, and then options. */
export function planOf(line: Line): WorldPlan {
  const homes = new Map<string, string>();
  while (line.peek()?.includes('=') === false) {
    let parent = 'db';
    for (const id of line.word('a branch').split('/')) {
      if ((homes.get(id) ?? parent) !== parent) throw new Error(`${id} has two parents`);
      homes.set(id, parent);
      parent = id;
    }
  }

  const extras = line.listOption('with');
  const unknown = extras.find((extra) => !EXTRAS.includes(extra));
  if (unknown !== undefined) throw new Error(`a tree comes with any of ${EXTRAS.join(', ')}, not "${unknown}"`);
  const routing = extras.includes('ring') ? 'ring' : 'tree';
  const databases = extras.includes('standby') ? ['db', 'db-2'] : ['db'];
  const tables = extras.includes('tables') ? Object.entries({ table: FOLLOWED, unfollowed: unfollowed(500) }) : [];
  const l2s = [...homes.keys()].filter((id) => roleOf(id) === 'l2');
  const caches = [...homes].map(([id, home]): MachinePlan => {
    const role = roleOf(id);
    const capacity = { maxBytes: 2 ** 20, maxEntries: line.numberOption(`${id}.copies`) };
    return {
      id,
      role,
      parents: [
        ...(home === 'db' || (routing === 'ring' && role === 'l2') ? databases : [home]),
        ...(role === 'client' ? l2s : databases),
      ],
      leaseShares: [(line.numberOption(`${id}.leaseMs`) ?? DEFAULT_SETTINGS.leaseMs) / DEFAULT_SETTINGS.leaseMs],
      capacity: capacity.maxEntries === 0 ? undefined : capacity,
    };
  });

  const bounds = { ...DEFAULT_BOUNDS };
  for (const name of Object.keys(bounds) as (keyof Bounds)[]) bounds[name] = line.numberOption(name) ?? bounds[name];
  return {
    machines: [...databases.map((id): MachinePlan => ({ id, role: 'database', parents: [] })), ...caches],
    caches: new Map([[DEFAULT_CACHE, EMBEDDED], ['memory', IN_MEMORY], ['module', READ_THROUGH], ...tables]),
    routing,
    scattered: extras.includes('scattered') ? { caches: new Map([['scattered', {}]]), maxBytes: 2 ** 20 } : undefined,
    settings: { ...DEFAULT_SETTINGS, recovery: line.flag('recovery=flush') ? 'flush' : 'revalidate' },
    bounds,
    storedIndex: extras.includes('index'),
    tickMs: TICK_MS,
    latencyMs: 1,
    jitter: false,
  };
}

function roleOf(id: string): Role {
  if (id.startsWith('l1-')) return 'l1';
  return id.startsWith('l2-') ? 'l2' : 'client';
}
