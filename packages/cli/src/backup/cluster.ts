/** What `dump` and `restore` need to know of a cluster. */
import {
  activeDatabase,
  isSettled,
  type Probe,
  presentMembers,
  type ReachableNode,
  scatteredCachesOf,
} from '@tiercache/console/tree';
import { TiercacheError } from '@tiercache/core';
import type { AdminStatus } from '@tiercache/transport/services';

export interface ClusterCaches {
  readonly caches: readonly string[];
  /**
   * The module, table and query caches. They are not backed up, because a restore would overwrite their data source.
   */
  readonly sourceBacked: readonly string[];
  readonly scattered: readonly string[];
}

export function cachesOf(status: AdminStatus): ClusterCaches {
  const { caches, stores, captures } = status.cluster;
  const sourceBacked = caches.filter((_, index) => stores[index] === 'module' || captures[index]);
  return { caches, sourceBacked, scattered: scatteredCachesOf(status) };
}

export function requireDatabase(probes: readonly Probe[]): ReachableNode {
  const database = activeDatabase(probes);
  if (database?.status.serving) return database;
  const reasons = probes.flatMap((probe) => (probe.node.role === 'database' && !probe.up ? `; ${probe.reason}` : []));
  throw new TiercacheError('UNAVAILABLE', `no database node is serving${reasons.join('')}`);
}

/**
 * Returns the L1s and the number of their view. While that view lasts, every scattered key has its primary on one of
 * these L1s. Throws if the L1s have not settled, since keys may then be moving between them.
 */
export function requireSettled(probes: readonly Probe[]): { members: ReachableNode[]; view: number | undefined } {
  if (isSettled(probes)) return { members: presentMembers(probes), view: activeDatabase(probes)?.status.view?.number };
  throw new TiercacheError(
    'UNAVAILABLE',
    'the L1s have not settled, so scattered keys could be missed: try again once "tiercache status" says "Settled"',
  );
}
