import type { Key } from '@tiercache/core';
import type { World } from './world/world.ts';

/**
 * Tracks the keys whose tags the database may still list although no store has them. A write removes its dependents in
 * other stores before its own commit, and takes them out of the index only after that commit. If an external write
 * makes the commit fail, each stays listed until the key is next written or removed.
 */
export function watchLeftoverTags({ disk }: World): ReadonlySet<Key> {
  const keys = new Set<Key>();
  disk.watchers.push(({ changes, removals, receipt }) => {
    for (const { key } of changes) keys.delete(key);
    for (const key of removals) {
      if (receipt) keys.delete(key);
      else keys.add(key);
    }
  });
  return keys;
}
