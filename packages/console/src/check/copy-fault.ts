import { type Entry, entryOf, sameEntry } from '@tiercache/core';

/** What the database holds of a key. It gives no version for a missing one. */
export type DatabaseEntry = Entry | undefined;

export type CopyFault = 'stale' | 'wrong value' | 'ahead' | 'not in the database';

/** Four looks at one key, in this order. The node catches up with the database between the second and the third. */
export interface KeyObservations {
  readonly firstCopy: Entry;
  readonly firstStored: DatabaseEntry;
  readonly copy: Entry;
  readonly stored: DatabaseEntry;
}

/** What the database says of a key's cache, as it stood after the last look at the key. */
export interface CacheContext {
  readonly store: string | undefined;
  /** Of a cache of Postgres rows or query results, `stream` or `none`. */
  readonly capture?: string | undefined;
  readonly clusterTime: number;
}

export function agrees(copy: Entry, stored: DatabaseEntry): boolean {
  if (!stored) return copy.kind === 'missing';
  // Version 0 is what Postgres has and the database does not remember, so only the value can be compared.
  return stored.version === 0 ? sameValue(copy, stored) : sameEntry(copy, stored);
}

function sameValue(copy: Entry, stored: Entry): boolean {
  return sameEntry(entryOf(copy, 0), entryOf(stored, 0));
}

/**
 * Whether a copy may differ from the database without fault. No node serves a copy past its expiry, and only
 * the embedded store remembers all that it has answered: the others evict, and a module's source changes unseen,
 * as does a table that is not captured.
 */
export function mayDiffer(copy: Entry, stored: DatabaseEntry, { store, capture, clusterTime }: CacheContext): boolean {
  const expired = (entry: DatabaseEntry) => (entry?.expiresAt ?? Infinity) <= clusterTime;
  if (expired(copy) || capture === 'none') return true;
  // Postgres has the last word on a row, whatever version or expiry the database remembers for it.
  if (capture) return stored !== undefined && sameValue(copy, stored);
  // A store shows an expired entry until it gets round to freeing it.
  if (copy.kind === 'missing' && (store === 'module' || expired(stored))) return true;
  return stored === undefined && (store === 'memory' || store === 'module');
}

/**
 * What is wrong with a servable copy, if no order of writes can explain it. Having caught up, the copy must stand for
 * a state of the key between the two looks at the database.
 */
export function faultOf(
  { firstCopy, firstStored, copy, stored }: KeyObservations,
  capture?: string,
): CopyFault | undefined {
  if (agrees(copy, firstStored) || agrees(copy, stored)) return undefined;
  // A write in SQL has no version to be ordered by, but catching up has ended every copy from before the first look.
  if (capture) return copy.version === firstCopy.version && sameEntry(copy, firstCopy) ? 'stale' : undefined;
  if (firstStored && copy.version < firstStored.version) return 'stale';
  if (copy.version === firstStored?.version || copy.version === stored?.version) return 'wrong value';
  if (stored && copy.version > stored.version) return copy.kind === 'missing' ? 'wrong value' : 'ahead';
  // A copy that was there before the first look at the database cannot stem from a later write.
  if (copy.version === firstCopy.version) return firstStored ? 'ahead' : 'not in the database';
  return undefined;
}
