/** What the probes of a cluster say of its view of the L1s (R20). */
import type { AdminStatus } from '@tiercache/transport/services';
import { activeDatabase, healthOf } from './health.ts';
import type { Probe, ReachableNode } from './tree.ts';

/** The members that answer, serve and know the database's view, each in the life that the view lists. */
export function presentMembers(probes: readonly Probe[]): ReachableNode[] {
  const view = activeDatabase(probes)?.status.view;
  const isPresent = ({ id, serving, incarnation, view: own }: AdminStatus) =>
    serving &&
    own?.number === view?.number &&
    view?.members.some((member) => member.id === id && member.incarnation === incarnation);
  return probes.filter((probe): probe is ReachableNode => probe.up && !!isPresent(probe.status));
}

/** The database's word is not enough, since it takes a moment to miss an L1 that has failed. */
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
