import { type Entry, sameEntry } from '@tiercache/core';

/** What the database holds of a key. It gives no version for a missing one. */
export type Stored = Entry | undefined;

export type Fault = 'stale' | 'wrong value' | 'ahead' | 'not in the database';

/** Four looks at one key, in this order. The node catches up with the database between the second and the third. */
export interface Looks {
  readonly firstCopy: Entry;
  readonly firstStored: Stored;
  readonly copy: Entry;
  readonly stored: Stored;
}

/** What the database says of a key's cache, as it stood after the last look at the key. */
export interface Circumstances {
  readonly store: string | undefined;
  readonly clusterTime: number;
}

export function agrees(copy: Entry, stored: Stored): boolean {
  return stored ? sameEntry(copy, stored) : copy.kind === 'missing';
}

/**
 * Whether a copy may differ from the database without fault. No node serves a copy past its expiry, and only
 * the embedded store remembers all that it has answered: the others evict, and a module's source changes unseen.
 */
export function isExcused(copy: Entry, stored: Stored, { store, clusterTime }: Circumstances): boolean {
  const expired = (entry: Stored) => (entry?.expiresAt ?? Infinity) <= clusterTime;
  if (expired(copy)) return true;
  // A store shows an expired entry until it gets round to freeing it.
  if (copy.kind === 'missing' && (store === 'module' || expired(stored))) return true;
  return stored === undefined && (store === 'memory' || store === 'module');
}

/**
 * What is wrong with a servable copy, if no order of writes can explain it. Having caught up, the copy must stand for
 * a state of the key between the two looks at the database.
 */
export function faultOf({ firstCopy, firstStored, copy, stored }: Looks): Fault | undefined {
  if (agrees(copy, firstStored) || agrees(copy, stored)) return undefined;
  if (firstStored && copy.version < firstStored.version) return 'stale';
  if (copy.version === firstStored?.version || copy.version === stored?.version) return 'wrong value';
  if (stored && copy.version > stored.version) return copy.kind === 'missing' ? 'wrong value' : 'ahead';
  // A copy that was there before the first look at the database cannot stem from a later write.
  if (copy.version === firstCopy.version) return firstStored ? 'ahead' : 'not in the database';
  return undefined;
}
