/** A restore's first pass, which changes nothing: it checks the file against the cluster, and follows its groups. */
import { cacheOf, quote, TiercacheError } from '@tiercache/core';
import type { ClusterCaches } from './cluster.ts';
import type { BackupFile } from './file.ts';
import type { BackupEntry } from './format.ts';

export interface RestorePlan {
  readonly entries: number;
  readonly dependents: number;
  /** The groups that dependents belong to, beside their caches. */
  readonly groupsOfDependents: ReadonlySet<string>;
  /** Whether it depends, however indirectly, on a cache that the file lacks, and that has gone its own way since. */
  isOutdated(entry: BackupEntry): boolean;
}

export async function planRestore(file: BackupFile, target: ClusterCaches, onEntry: () => void): Promise<RestorePlan> {
  let entries = 0;
  let dependents = 0;
  const groupsOfDependents = new Set<string>();
  /** From a group to the groups that its dependents belong to. */
  const dependentGroups = new Map<string, Set<string>>();
  for await (const { key, tags } of file.entries((cache) => checkCache(cache, target))) {
    onEntry();
    entries++;
    if (!tags) continue;
    const cache = cacheOf(key);
    if (target.scattered.includes(cache)) {
      throw new TiercacheError('INVALID', `the cache ${quote(cache)} is scattered here, and its entries have groups`);
    }
    if (tags.dependsOn.length === 0) continue;
    dependents++;
    if (tags.group !== undefined) groupsOfDependents.add(tags.group);
    for (const group of tags.dependsOn) {
      dependentGroups.set(group, (dependentGroups.get(group) ?? new Set<string>()).add(cache).add(tags.group ?? cache));
    }
  }

  // Nothing may depend on a scattered cache, even if the file has it.
  const outdated = new Set([...target.caches.filter((cache) => !file.caches.includes(cache)), ...target.scattered]);
  // A named group may have members in a cache that was left out. Keyv's groups have none.
  const isPartial = [...outdated].some(
    (cache) => !target.sourceBacked.includes(cache) && !target.scattered.includes(cache),
  );
  for (const group of isPartial ? dependentGroups.keys() : [])
    if (!file.caches.includes(group) && !group.startsWith('keyv/')) outdated.add(group);
  // A set's iterator also visits what is added on the way.
  for (const group of outdated) for (const next of dependentGroups.get(group) ?? []) outdated.add(next);
  const isOutdated = ({ tags }: BackupEntry) => tags?.dependsOn.some((group) => outdated.has(group)) ?? false;
  return { entries, dependents, groupsOfDependents, isOutdated };
}

function checkCache(cache: string, { caches, sourceBacked }: ClusterCaches): void {
  if (!caches.includes(cache)) {
    throw new TiercacheError('UNKNOWN_CACHE', `the cluster has no cache ${quote(cache)}; it has ${caches.join(', ')}`);
  }
  if (sourceBacked.includes(cache)) {
    throw new TiercacheError('INVALID', `the cache ${quote(cache)} has a table, a query or a module behind it here`);
  }
}
