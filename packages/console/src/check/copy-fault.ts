import { type Entry, entryOf, sameEntry } from '@tiercache/core';

/** The database's entry for a key. A missing key is undefined, and so has no version. */
export type DatabaseEntry = Entry | undefined;

export type CopyFault = 'stale' | 'wrong value' | 'ahead' | 'not in the database';

/** Four reads of one key, in the order of the fields. The node catches up with the database after the second. */
export interface KeyObservations {
  readonly firstCopy: Entry;
  readonly firstStored: DatabaseEntry;
  readonly copy: Entry;
  readonly stored: DatabaseEntry;
}

/** What the database node reports about a key's cache, fetched after the last read of the key. */
export interface CacheContext {
  readonly store: string | undefined;
  /** For a table or query cache, how changes in Postgres are captured: `stream` or `none`. */
  readonly capture?: string | undefined;
  readonly clusterTime: number;
}

export function agrees(copy: Entry, stored: DatabaseEntry): boolean {
  if (!stored) return copy.kind === 'missing';
  // Version 0 marks a Postgres row for which the database node has no version, so only the values can be compared.
  return stored.version === 0 ? sameValue(copy, stored) : sameEntry(copy, stored);
}

function sameValue(copy: Entry, stored: Entry): boolean {
  return sameEntry(entryOf(copy, 0), entryOf(stored, 0));
}

/**
 * Whether a copy may legitimately differ from the database. That is so if:
 * - the copy has expired, since no node will serve it;
 * - the store has evicted the key, as the memory and module stores may;
 * - the source can change unnoticed, as a module's source or a table without change capture can.
 */
export function mayDiffer(copy: Entry, stored: DatabaseEntry, { store, capture, clusterTime }: CacheContext): boolean {
  const expired = (entry: DatabaseEntry) => (entry?.expiresAt ?? Infinity) <= clusterTime;
  if (expired(copy) || capture === 'none') return true;
  // Postgres is the authority on a row's value, whatever version or expiry the database node remembers for it.
  if (capture) return stored !== undefined && sameValue(copy, stored);
  // A store still lists an expired entry until its cleanup removes the entry.
  if (copy.kind === 'missing' && (store === 'module' || expired(stored))) return true;
  return stored === undefined && (store === 'memory' || store === 'module');
}

/**
 * Returns what is wrong with a servable copy, or undefined if some order of writes explains it. The node has caught up,
 * so its copy must match a state that the key had between the two reads of the database.
 */
export function faultOf(
  { firstCopy, firstStored, copy, stored }: KeyObservations,
  capture?: string,
): CopyFault | undefined {
  if (agrees(copy, firstStored) || agrees(copy, stored)) return undefined;
  // External writes have no versions to order by. Catching up has replaced every copy that was out of date at the first
  // read of the database, so a copy that is still unchanged is stale.
  if (capture) return copy.version === firstCopy.version && sameEntry(copy, firstCopy) ? 'stale' : undefined;
  if (firstStored && copy.version < firstStored.version) return 'stale';
  if (copy.version === firstStored?.version || copy.version === stored?.version) return 'wrong value';
  if (stored && copy.version > stored.version) return copy.kind === 'missing' ? 'wrong value' : 'ahead';
  // The copy existed before the first read of the database, so a later write cannot explain it.
  if (copy.version === firstCopy.version) return firstStored ? 'ahead' : 'not in the database';
  return undefined;
}
