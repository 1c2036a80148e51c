/**
 * Writes a validated backup into a running cluster.
 *
 * A dependent is an entry that must be removed whenever a group that it depends on is written. Writing entries in file
 * order would remove dependents that were just restored, or leave stale ones behind. The restore therefore has three
 * phases, and leaves no dependent stale wherever it is interrupted:
 * 1. The groups that the file's dependents belong to are invalidated, because phase 3 will invalidate nothing.
 * 2. Entries that depend on nothing are written, and the keys of the dependents are deleted. These are ordinary
 *    critical writes, so they remove whatever depends on the file's groups, and also whatever depends on the groups
 *    that these keys were in until now, which the file cannot know.
 * 3. The dependents are written with `isRestore`, which suppresses invalidation. Otherwise each dependent would remove
 *    the already restored entries that depend on its own groups.
 */
import { bytesOf, cacheOf, type Key, MAX_TTL_MS, MISSING, type Mutation, TiercacheError } from '@tiercache/core';
import type { BackupFile } from './file.ts';
import type { BackupEntry } from './format.ts';
import type { RestorePlan } from './restore-plan.ts';

const BATCH_ENTRIES = 1000;
const BATCH_BYTES = 2 ** 20;
const INVALIDATIONS_AT_ONCE = 64;

export interface RestoreTarget {
  clusterTime(): number;
  invalidate(group: string): Promise<unknown>;
  write(mutations: readonly Mutation[], isRestore: boolean): Promise<unknown>;
}

export class Restorer {
  readonly counts = { restored: 0, expired: 0, outdated: 0 };
  private readonly batch = new Map<Key, BackupEntry>();
  private batchCache = '';
  private batchBytes = 0;

  constructor(
    private readonly file: BackupFile,
    private readonly plan: RestorePlan,
    private readonly target: RestoreTarget,
  ) {}

  async run(): Promise<void> {
    const { file, plan, target, counts } = this;
    const groups = [...plan.groupsOfDependents];
    while (groups.length > 0) {
      await Promise.all(groups.splice(-INVALIDATIONS_AT_ONCE).map((group) => target.invalidate(group)));
    }

    for await (const entry of file.entries()) {
      if (!isDependent(entry)) await this.add(entry, false);
      else if (!plan.isOutdated(entry)) await this.add({ ...MISSING, key: entry.key }, false);
      else counts.outdated++;
    }
    await this.flush(false);
    if (plan.dependents === counts.outdated) return;

    for await (const entry of file.entries()) {
      if (isDependent(entry) && !plan.isOutdated(entry)) await this.add(entry, true);
    }
    await this.flush(true);
  }

  /** A batch holds keys of one cache only, because two caches may be in stores that cannot commit together. */
  private async add(entry: BackupEntry, isRestore: boolean): Promise<void> {
    const cache = cacheOf(entry.key);
    const isFull = this.batch.size === BATCH_ENTRIES || this.batchBytes >= BATCH_BYTES;
    if (isFull || cache !== this.batchCache || this.batch.has(entry.key)) await this.flush(isRestore);
    this.batch.set(entry.key, entry);
    this.batchCache = cache;
    this.batchBytes += bytesOf([entry]);
  }

  private async flush(isRestore: boolean): Promise<void> {
    const now = this.target.clusterTime();
    const mutations: Mutation[] = [];
    for (const { expiresAt, ...entry } of this.batch.values()) {
      const ttlMs = expiresAt === undefined ? undefined : Math.min(Math.floor(expiresAt - now), MAX_TTL_MS);
      if (ttlMs === undefined || ttlMs > 0) {
        mutations.push({ ...entry, ttlMs });
      } else {
        this.counts.expired++;
        // The key may have been written since the backup. Delete it, so that the restored dependents of the expired
        // value do not sit beside a newer one.
        if (!isRestore) mutations.push({ ...MISSING, key: entry.key });
      }
    }
    this.batch.clear();
    this.batchBytes = 0;
    if (mutations.length > 0) await this.write(mutations, isRestore);
  }

  private async write(mutations: readonly Mutation[], isRestore: boolean): Promise<void> {
    try {
      await this.target.write(mutations, isRestore);
      this.counts.restored += mutations.filter(({ kind }) => kind !== 'missing').length;
    } catch (error) {
      // A memory cache refuses a write that is larger than its capacity, so retry the batch in halves.
      if (!(error instanceof TiercacheError && error.code === 'TOO_LARGE' && mutations.length > 1)) throw error;
      const half = mutations.length >> 1;
      await this.write(mutations.slice(0, half), isRestore);
      await this.write(mutations.slice(half), isRestore);
    }
  }
}

function isDependent({ tags }: BackupEntry): boolean {
  return tags !== undefined && tags.dependsOn.length > 0;
}
