/** Interprets probes to tell which L1s are in the cluster's view, and whether the view has settled (R20). */
import type { AdminStatus } from '@tiercache/transport/services';
import { activeDatabase, healthOf } from './health.ts';
import type { Probe, ReachableNode } from './probe.ts';

/** The L1s that are serving, know the database's current view, and are the incarnation that the view lists. */
export function presentMembers(probes: readonly Probe[]): ReachableNode[] {
  const view = activeDatabase(probes)?.status.view;
  const isPresent = ({ id, serving, incarnation, view: own }: AdminStatus) =>
    serving &&
    own?.number === view?.number &&
    view?.members.some((member) => member.id === id && member.incarnation === incarnation);
  return probes.filter((probe): probe is ReachableNode => probe.up && !!isPresent(probe.status));
}

/** Checks the L1s as well as the database's own flag, because the database takes a moment to notice a failed L1. */
export function isSettled(probes: readonly Probe[]): boolean {
  const database = activeDatabase(probes)?.status;
  if (!database?.serving) return false;
  if (database.view) return database.settled && presentMembers(probes).length === database.view.members.length;
  if (database.cluster.routing === 'ring' || scatteredCachesOf(database).length > 0) return false;
  return probes.every((probe) => healthOf(probe) === 'serving' || healthOf(probe) === 'standby');
}

export function scatteredCachesOf({ cluster: { caches, stores } }: AdminStatus): string[] {
  return caches.filter((_, index) => stores[index] === 'scattered');
}
