/**
 * Frees the space of expired and purged entries, one bounded transaction at a time.
 *
 * The entries are chosen while their transaction is planned. An entry that was chosen sooner could be rewritten
 * meanwhile, and the new value would then be removed. The sweeper stores no progress: a purge's record is deleted only
 * after its last entry, so after a crash the sweep starts again on whatever is left.
 */
import type { Key } from '@tiercache/core';
import { type DropListener, ENTRIES_PER_TURN } from '../store.ts';
import type { Draft } from './draft.ts';
import type { EntryTable } from './entries.ts';
import type { Environment } from './environment.ts';
import { cacheOfScope, GroupRow, rangeOfScope } from './group-keys.ts';
import { decodeExpiry, decodeExpiryKey, decodeVersion, numberKey } from './records.ts';
import { firstKeyIn, keyAfter, keysIn, rangeOfCache, recordAt } from './tables.ts';

/** How far the sweep of one purge has come. */
interface Position {
  readonly scope: Buffer;
  readonly version: number;
  readonly next: Buffer;
}

export class Sweeper {
  private position: Position | undefined;

  constructor(
    private readonly environment: Environment,
    private readonly table: EntryTable,
    private readonly onDrop: DropListener,
  ) {}

  /** Frees some entries, and tells whether more may be due. */
  async step(now: number): Promise<boolean> {
    const { table } = this;
    // UTF-8 never contains the byte 0xff, so this bound sorts after every key that expires exactly at `now`.
    const end = Buffer.concat([numberKey(now), Buffer.of(0xff)]);
    const hasExpired = this.environment.read(() => firstKeyIn(table.tables.expiries, { end })) !== undefined;
    if (hasExpired) await table.transact((draft) => this.planExpiry(draft, end));
    if (table.purges.mayHaveAny) await table.transact((draft) => this.planPurges(draft));
    return hasExpired || table.purges.mayHaveAny;
  }

  private planExpiry(draft: Draft, end: Buffer): void {
    const { entries, expiries } = this.table.tables;
    const dropped: [Key, number][] = [];
    this.environment.read(() => {
      for (const row of [...keysIn(expiries, { end, limit: ENTRIES_PER_TURN })]) {
        if (draft.isFull) return;
        const { key, expiresAt } = decodeExpiryKey(row);
        const record = recordAt(entries, key);
        draft.countRead(record?.length);
        if (record && decodeExpiry(record) === expiresAt) {
          const version = decodeVersion(record);
          if (!this.table.isPurged(key, version)) dropped.push([key, version]);
          this.table.remove(draft, key);
        } else draft.remove(expiries, row);
      }
    });
    for (const [key, version] of dropped) this.onDrop(key, version);
  }

  private planPurges(draft: Draft): void {
    const { purges, tables } = this.table;
    const removed = new Set<Key>();
    let position: Position | undefined;
    this.environment.read(() => {
      purges.refresh();
      for (const scope of [...keysIn(tables.purges, { start: this.position?.scope, limit: ENTRIES_PER_TURN })]) {
        const { version } = purges.get(scope.toString());
        // If the scope has been purged again, entries that the sweep has passed may be purged now.
        const isResumed = this.position?.scope.equals(scope) && this.position.version === version;
        const next = this.planScope(
          draft,
          scope.toString(),
          version,
          isResumed ? this.position?.next : undefined,
          removed,
        );
        position = next && { scope, version, next };
        if (position) return;
        draft.remove(tables.purges, scope);
        draft.countRead();
        if (draft.isFull) return;
      }
    });
    draft.confirmations.push(() => {
      this.position = position;
    });
  }

  /** Returns the key to go on from, or `undefined` if the draft removes all that is left of the scope. */
  private planScope(draft: Draft, scope: string, version: number, from: Buffer | undefined, removed: Set<Key>) {
    const { entries, groups } = this.table.tables;
    const cache = cacheOfScope(scope);
    const { start, end } = cache === undefined ? rangeOfScope(scope) : rangeOfCache(cache);
    const range = { start: from ?? start, end, limit: ENTRIES_PER_TURN };
    const rows = [...keysIn(cache === undefined ? groups : entries, range)];
    for (const [count, row] of rows.entries()) {
      const key = cache === undefined ? this.purgedKeyInIndex(draft, row) : this.purgedKeyInCache(draft, row, version);
      if (key !== undefined && !removed.has(key)) {
        removed.add(key);
        this.table.remove(draft, key);
      }
      if (draft.isFull || count + 1 === ENTRIES_PER_TURN) return keyAfter(row);
    }
    return undefined;
  }

  private purgedKeyInCache(draft: Draft, row: Buffer, purgedUpTo: number): Key | undefined {
    const record = recordAt(this.table.tables.entries, row);
    draft.countRead(record?.length);
    const version = record ? decodeVersion(record) : 0;
    // A damaged entry may have a version that was never given out. It goes too.
    return version > purgedUpTo && version <= draft.summary.highestVersion ? undefined : row.toString();
  }

  private purgedKeyInIndex(draft: Draft, row: Buffer): Key | undefined {
    const { key, version } = new GroupRow(row);
    const stored = this.table.tagsOf(key);
    draft.countRead(1024 * (stored?.tags.dependsOn.length ?? 0));
    if (stored?.version === version) return version <= this.table.purges.purgedUpTo(key, stored.tags) ? key : undefined;
    draft.remove(this.table.tables.groups, row);
    return undefined;
  }
}
