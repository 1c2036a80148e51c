import { isExpired, sameEntry } from '@tiercache/core';
import type { Copy } from './copies.ts';

export interface Held extends Copy {
  readonly node: string;
}

export type ScatteredFault =
  'no primary' | 'two primaries' | 'no backup' | 'backup differs' | 'extra copy' | 'deleted key left';

/** What is wrong with all the copies of one key, if nothing is in flight (R22). Tombstones go in their own time. */
export function scatteredFaultOf(copies: readonly Held[], clusterTime: number): ScatteredFault | undefined {
  const [primary, ...rivals] = copies.filter(({ state }) => state === 'primary');
  const isLive = ({ entry }: Held) => entry.kind !== 'missing' && !isExpired(entry, clusterTime);
  const backups = copies.filter((copy) => copy.state === 'backup' && isLive(copy));
  if (rivals.length > 0) return 'two primaries';
  if (!primary) return backups.length > 0 ? 'no primary' : undefined;
  if (!isLive(primary)) return backups.length > 0 ? 'deleted key left' : undefined;
  if (backups.length === 0) return 'no backup';
  if (backups.some(({ entry }) => !sameEntry(entry, primary.entry))) return 'backup differs';
  return backups.length > 1 ? 'extra copy' : undefined;
}
