import { isExpired, sameEntry } from '@tiercache/core';
import type { InspectedCopy } from './copies.ts';

export interface NodeCopy extends InspectedCopy {
  readonly node: string;
}

export type ScatteredFault =
  'no primary' | 'two primaries' | 'no backup' | 'backup differs' | 'extra copy' | 'deleted key left';

/**
 * What is wrong with the copies of one scattered key, assuming that no write is in flight. A live key must have one
 * primary and one identical replica, whose state is called `backup` (R22). Each node drops tombstones and expired
 * entries on its own schedule, so those need no replica.
 */
export function scatteredFaultOf(copies: readonly NodeCopy[], clusterTime: number): ScatteredFault | undefined {
  const [primary, ...otherPrimaries] = copies.filter(({ state }) => state === 'primary');
  const isLive = ({ entry }: NodeCopy) => entry.kind !== 'missing' && !isExpired(entry, clusterTime);
  const replicas = copies.filter((copy) => copy.state === 'backup' && isLive(copy));
  if (otherPrimaries.length > 0) return 'two primaries';
  if (!primary) return replicas.length > 0 ? 'no primary' : undefined;
  if (!isLive(primary)) return replicas.length > 0 ? 'deleted key left' : undefined;
  if (replicas.length === 0) return 'no backup';
  if (replicas.some(({ entry }) => !sameEntry(entry, primary.entry))) return 'backup differs';
  return replicas.length > 1 ? 'extra copy' : undefined;
}
