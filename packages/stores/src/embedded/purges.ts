/**
 * The purges whose entries have not all been freed yet (R24). There is one record for each purged scope.
 *
 * The records are read from LMDB and not kept in memory, so a purge shows at the moment of its commit, a snapshot sees
 * exactly the purges before it, and a start has nothing to load.
 */
import { cacheOf, type Key, type Tags } from '@tiercache/core';
import type { Transaction } from 'lmdb';
import { cacheDependentsScope, cacheScope, groupScope } from './group-keys.ts';
import { decodeJson, encodeJson } from './records.ts';
import { firstKeyIn, type LmdbTable, recordAt, type TableEdit } from './tables.ts';

export interface PurgeRecord {
  /** The scope's entries up to this version are missing. */
  readonly version: number;
  /** New rows of the index get this generation, and every row of a lower one is of a purged entry. */
  readonly generation: number;
}

const NOT_PURGED: PurgeRecord = { version: 0, generation: 0 };

export class PurgeTable {
  /** False only if the table is empty. It is set before a purge is written, since readers may see that at once. */
  mayHaveAny = false;

  constructor(private readonly table: LmdbTable) {
    this.refresh();
  }

  /** Must not be called while a purge is being written. */
  refresh(): void {
    this.mayHaveAny = firstKeyIn(this.table) !== undefined;
  }

  get(scope: string, transaction?: Transaction): PurgeRecord {
    const record = this.mayHaveAny || transaction ? recordAt(this.table, scope, transaction) : undefined;
    return record ? decodeJson(scope, record, 'record of the purge') : NOT_PURGED;
  }

  /** The version up to which an entry with this key and these tags is purged, or 0. */
  purgedUpTo(key: Key, tags: Tags | undefined, transaction?: Transaction): number {
    if (!this.mayHaveAny && !transaction) return 0;
    const cache = cacheOf(key);
    const scopes = [cacheScope(cache)];
    if (tags?.dependsOn.length) scopes.push(cacheDependentsScope(cache), ...tags.dependsOn.map(groupScope));
    return Math.max(...scopes.map((scope) => this.get(scope, transaction).version));
  }

  /** `highestVersion` is that of the stored entries. A purge that may spare some of them starts no new generation. */
  add(scope: string, version: number, highestVersion: number): TableEdit {
    const old = this.get(scope);
    const next: PurgeRecord = {
      version: Math.max(old.version, version),
      generation: Math.max(old.generation, version >= highestVersion ? version : 0),
    };
    this.mayHaveAny = true;
    return { table: this.table, key: scope, value: encodeJson(scope, next) };
  }
}
