/** Loads the eviction and placement modules that the cluster file names. Store modules are loaded with the stores. */
import { isAbsolute } from 'node:path';
import type { Placement, PolicyFactory } from '@tiercache/core';
import type { ClusterConfig, NodeConfig } from '../config/index.ts';
import type { Log } from '../logs/logger.ts';
import { loadEvictions } from './eviction.ts';
import { loadPlacement } from './placement.ts';

export { logStrayRejections } from './stray-rejections.ts';

export interface Policies {
  readonly evictions: ReadonlyMap<string, PolicyFactory>;
  readonly placement: Placement | undefined;
}

/** Throws `INVALID` for a module that cannot do its job. */
export async function loadPolicies(cluster: ClusterConfig, node: NodeConfig, log: Log): Promise<Policies> {
  return { evictions: await loadEvictions(cluster, node, log), placement: await loadPlacement(cluster, log) };
}

/** The modules that may run in this node. */
export function modulePaths({ caches }: ClusterConfig, { role }: NodeConfig): string[] {
  const named = [...caches.values()].flatMap((cache) => [
    role === 'database' && cache.path,
    cache.eviction,
    cache.placement,
  ]);
  return [...new Set(named.flatMap((path) => (typeof path === 'string' && isAbsolute(path) ? path : [])))];
}
