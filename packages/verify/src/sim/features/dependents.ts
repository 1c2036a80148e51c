import { type Commit, cacheOf, type Key, type Tags } from '@tiercache/core';
import { demand } from '../violation.ts';
import type { StoreEvent } from '../world/stores.ts';
import type { FeatureContext } from './feature.ts';

/** One version of a key. Steps number the changes of the stores, in order, and `step` is the one that stored it. */
interface StoredVersion {
  readonly key: Key;
  readonly version: number;
  readonly tags: Tags | undefined;
  /** Why the version left its store, and at which step. Absent while it is stored. */
  gone?: { readonly cause: StoreEvent['cause']; readonly step: number };
  readonly step: number;
}

/** The groups that count as written when an entry is written or removed. */
export function groupsOf(key: Key, tags: Tags | undefined): string[] {
  return tags?.group === undefined ? [cacheOf(key)] : [cacheOf(key), tags.group];
}

/**
 * An independent model of groups, for some keys. It observes the stores, and checks that by the time a write commits,
 * every earlier entry that depends on one of its groups has left its store, and so on down the cascade. It then tells
 * the oracle from when copies of those entries may no longer be served.
 */
export class Dependents {
  /** Called with the groups that each write wrote directly. */
  onWritten: (groups: ReadonlySet<string>) => void = () => {};
  private readonly stored = new Map<Key, StoredVersion>();
  /** Every version that has dependencies, whether or not it is still stored, until a write invalidates it. */
  private readonly dependents = new Set<StoredVersion>();
  /**
   * Invalidated versions. Copies of them may outlast a plain order, but not a critical write to one of their groups.
   */
  private readonly lingering = new Set<StoredVersion>();
  private readonly writtenAt = new Map<string, number>();
  /** The groups of the entries that the present commit has written or replaced. */
  private touched: string[] = [];
  private step = 0;

  constructor(
    private readonly setting: FeatureContext,
    keys: readonly Key[],
  ) {
    const { disk } = setting.world;
    disk.contents.watchers.push((event) => keys.includes(event.key) && this.onStored(event));
    disk.watchers.push((commit) => this.onCommit(commit));
    // A failed write may have removed entries from a store that is not durable. A crash of the database would have lost
    // those anyway, and without a cascade, so they count as lost in the crash.
    setting.world.onEnd.push(({ id }) => {
      for (const entry of id === 'db' ? this.dependents : [])
        if (entry.gone && !disk.rulesOf(cacheOf(entry.key)).durable) entry.gone = { ...entry.gone, cause: 'crash' };
    });
  }

  /** Accounts for a write to the groups that has just committed at `version`. */
  private write(groups: readonly string[], version: number, critical: boolean): void {
    const { oracle, tally } = this.setting;
    // For each written group, the step before which a dependent must have been stored to be affected.
    const written = new Map(groups.map((group) => [group, Infinity]));
    const isHit = (entry: StoredVersion) =>
      entry.version < version && entry.tags?.dependsOn.some((group) => entry.step < (written.get(group) ?? 0));

    for (let again = true; again; ) {
      again = false;
      for (const entry of this.dependents) {
        if (!isHit(entry)) continue;
        const { key, gone } = entry;
        demand(
          gone,
          () => `groups: ${key} at v${entry.version} outlived v${version}, which wrote ${[...written.keys()]}`,
        );
        this.dependents.delete(entry);
        this.lingering.add(entry);
        if (gone.cause !== 'removal') continue;
        tally.add('dependents removed');
        for (const group of groupsOf(key, entry.tags)) written.set(group, Math.max(written.get(group) ?? 0, gone.step));
        again = true;
        if (!critical) oracle.afterLease(version, () => oracle.forbid(key, entry.version, 'G4 for a dependent'));
      }
    }
    for (const group of groups) this.writtenAt.set(group, Math.max(version, this.writtenAt.get(group) ?? 0));
    for (const entry of critical ? this.lingering : []) {
      if (!isHit(entry)) continue;
      this.lingering.delete(entry);
      oracle.forbid(entry.key, entry.version, `G3 for a dependent of v${version}`);
    }
    this.onWritten(new Set(groups));
  }

  private onStored({ key, cause, after }: StoreEvent): void {
    const step = ++this.step;
    const before = this.stored.get(key);
    const tags = this.setting.world.disk.contents.tags.get(key);
    if (before) before.gone = { cause, step };
    if (cause === 'write') this.touched.push(...groupsOf(key, before?.tags), ...groupsOf(key, tags));
    this.stored.delete(key);
    if (!after) return;

    const entry = { key, version: after.version, tags, step };
    this.stored.set(key, entry);
    if (!tags?.dependsOn.length) return;
    this.dependents.add(entry);
    const later = tags.dependsOn.find((group) => (this.writtenAt.get(group) ?? 0) > after.version);
    demand(!later, () => `groups: ${key} was stored at v${after.version}, after a later write to ${later}`);
  }

  private onCommit(commit: Commit): void {
    const write = this.setting.oracle.writeOf(commit);
    const groups = this.touched;
    this.touched = [];
    if (!write || !commit.receipt) return;
    const { operation } = write;
    if (operation.type === 'invalidate') groups.push(...operation.groups);
    if (operation.type === 'clear') groups.push(operation.cache);
    if (groups.length > 0) this.write(groups, commit.receipt.version, write.critical);
  }
}
