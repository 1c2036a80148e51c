/** The messages that each operation costs. docs/reference/performance.md gives the method. */
import { type Key, keyOf } from '@tiercache/core';
import type { Machine } from '../sim/world/machine.ts';
import { type ClusterShape, CountedCluster, type MessageCounts, type RoutingMode, SCATTERED } from './cluster.ts';

export const SHAPES: readonly ClusterShape[] = [
  { l1: 2, l2: 2, client: 5 },
  { l1: 5, l2: 20, client: 74 },
  { l1: 20, l2: 100, client: 879 },
];

export const HOLDERS = [0, 1, 4, 16];

/**
 * A scattered key's cost depends on whether its primary is the L1 that the request enters through, so several keys are
 * measured and the highest cost is reported.
 */
const SCATTERED_KEYS = 8;

/** Message counts by operation. The count is undefined if the cluster has too few clients for the operation. */
export type Costs = Map<string, number | undefined>;

export function nodesOf({ l1, l2, client }: ClusterShape): number {
  return 1 + l1 + l2 + client;
}

export function nameOfWrite(critical: boolean, holders: number): string {
  return `${critical ? 'CritWrite' : 'Write'}, ${holders} ${holders === 1 ? 'holder' : 'holders'}`;
}

export function measureCosts(shape: ClusterShape, routing: RoutingMode): Costs {
  const cluster = new CountedCluster(shape, routing);
  const clients = (from: number, count = 1) => cluster.clients.slice(from, from + count);
  const read = (by: Machine[], key: Key) => cluster.perform(by, (session, done) => session.read(key, {}, done));
  const write = (by: Machine[], key: Key, critical = false) =>
    cluster.perform(by, (session, done) => session.write([{ key, kind: 'text', data: 'v' }], { critical }, done));
  const costs: Costs = new Map();

  costs.set('Read, miss in every tier', read(clients(0), 'default/read').messages);
  costs.set('Read, hit in the L2', read(clients(shape.l2), 'default/read').messages);
  costs.set('Read, hit in the near cache', read(clients(0), 'default/read').messages);

  for (const critical of [false, true]) {
    for (const count of HOLDERS) {
      const name = nameOfWrite(critical, count);
      const key = keyOf('default', name);
      const holders = clients(1, count);
      read(holders, key);
      costs.set(name, holders.length === count ? write(clients(0), key, critical).messages : undefined);
    }
  }

  const keys = Array.from({ length: SCATTERED_KEYS }, (_, index) => keyOf(SCATTERED, `${index}`));
  const most = (samples: MessageCounts[], part: keyof MessageCounts) =>
    Math.max(...samples.map((sample) => sample[part]));
  const writes = keys.map((key) => write(clients(0), key));
  const overwrites = keys.map((key) => write(clients(1), key));
  const reads = keys.map((key) => read(clients(0), key));
  costs.set('Scattered read', most(reads, 'messages'));
  costs.set('Scattered write', most(writes, 'messages'));
  costs.set('Scattered write that moves the replica', most(overwrites, 'messages'));
  costs.set('Calls between L1s in a scattered write', most([...writes, ...overwrites], 'peerCalls'));

  const idle = cluster.idle(1000);
  costs.set('Idle second: heartbeats and grants', idle.heartbeats);
  costs.set('Idle second: all else', idle.messages);
  return costs;
}
