import { cacheOf, type Key, nameOf, type Placement } from '@tiercache/core';
import type { ClusterConfig } from '../config/index.ts';
import type { Log } from '../logs/logger.ts';
import { textOf, UserModule } from './user-module.ts';

/** The ids and roles that may keep a key. */
type Places = (key: Key) => readonly unknown[];

const SHAPE = 'a function from a key to the list of ids and roles that may keep it';

/** Absent if no cache limits its placement, so that such a cluster pays nothing for it. */
export async function loadPlacement({ caches }: ClusterConfig, log: Log): Promise<Placement | undefined> {
  const byCache = new Map<string, Places>();
  for (const [cache, { placement }] of caches) {
    if (typeof placement === 'string') {
      byCache.set(cache, await loadPlaces(new UserModule(cache, 'placement', placement, log)));
    } else if (placement) {
      byCache.set(cache, () => placement);
    }
  }
  if (byCache.size === 0) return undefined;
  return (key, { id, role }) => {
    const places = byCache.get(cacheOf(key))?.(key);
    return places === undefined || places.includes(id) || places.includes(role);
  };
}

async function loadPlaces(module: UserModule): Promise<Places> {
  const place = await module.importFunction(SHAPE);
  return (key) => {
    try {
      const places = place(nameOf(key));
      if (Array.isArray(places)) return places;
      if (typeof places === 'string') return [places];
      // The mistake to report is that the function is async. Its promise must not also become an unhandled rejection.
      if (places instanceof Promise) places.catch(() => {});
      throw new TypeError(`it returned ${textOf(places)} in place of a list of ids and roles`);
    } catch (error) {
      module.logMistake(error, 'no node keeps the keys for which it does');
      return [];
    }
  };
}
