/** Answers the database's questions about groups from the stored index, whose layout group-keys.ts describes (R15). */
import { cacheOf, type Key, type StoredIndex, type TaggedKey, TiercacheError } from '@tiercache/core';
import type { EntryTable } from './entries.ts';
import type { Environment } from './environment.ts';
import { cacheScope, GroupRow, groupScope, rangeOfScope } from './group-keys.ts';
import type { Summary } from './summary.ts';
import { firstKeyIn, keyAfter, keysIn, type TableKey } from './tables.ts';

export type IndexQueries = Omit<StoredIndex, 'purge'>;

const MAX_REMEMBERED_GROUPS = 1000;
const MAX_ROWS_PER_SEEK = 256;

export class GroupReader {
  /** Answers of `mayHaveDependents`, which every write asks about its cache. They hold until the next transaction. */
  private readonly answers = new Map<string, boolean>();
  private answeredFor: Summary | undefined;

  constructor(
    private readonly environment: Environment,
    private readonly table: EntryTable,
    private readonly caches: ReadonlySet<string>,
  ) {}

  queries(): IndexQueries {
    return {
      covers: (cache) => this.caches.has(cache),
      cachesWithDependents: () => [...this.table.summary.dependents.keys()].filter((cache) => this.caches.has(cache)),
      mayHaveDependents: (group) => this.table.summary.dependents.size > 0 && this.mayHaveDependents(group),
      tagsOf: (key) => (this.table.summary.tagged > 0 ? this.tagsOf(key) : undefined),
      dependentsOf: (group) => this.walk(groupScope(group), false),
      sampleDependents: (group) => this.walk(groupScope(group), true),
      hasMoreDependentsThan: (group, count) => this.hasMoreRowsThan(groupScope(group), count),
      groupsIn: (cache) => this.groupsIn(cache),
    };
  }

  private tagsOf(key: Key): TaggedKey | undefined {
    return this.environment.read(() => {
      const found = this.table.tagsOf(key);
      if (!found || !this.caches.has(cacheOf(key))) return undefined;
      const { version, tags } = found;
      return version > this.table.purges.purgedUpTo(key, tags) ? { key, version, tags } : undefined;
    });
  }

  private mayHaveDependents(group: string): boolean {
    if (this.answeredFor !== this.table.summary || this.answers.size >= MAX_REMEMBERED_GROUPS) this.answers.clear();
    this.answeredFor = this.table.summary;
    let answer = this.answers.get(group);
    if (answer === undefined) {
      answer = this.mayHaveRows(groupScope(group));
      this.answers.set(group, answer);
    }
    return answer;
  }

  private mayHaveRows(scope: string): boolean {
    try {
      return this.environment.read(() => firstKeyIn(this.table.tables.groups, this.rangeOf(scope)) !== undefined);
    } catch (error) {
      // The caller goes on to list the dependents, and gets the error then.
      if (error instanceof TiercacheError) return true;
      throw error;
    }
  }

  /** LMDB passes over the rows by itself, without decoding them. */
  private hasMoreRowsThan(scope: string, offset: number): boolean {
    return this.environment.read(() => {
      const range = { ...this.rangeOf(scope), offset };
      return firstKeyIn(this.table.tables.groups, range) !== undefined;
    });
  }

  private *groupsIn(cache: string): Generator<string | undefined> {
    for (const found of this.walk(cacheScope(cache), true)) yield found?.tags.group;
  }

  /**
   * Each step looks at one row, and takes one seek at most. No cursor stays open between steps, so the caller may pause
   * or drop the iterator. A seek costs more than a row, so the walk reads further ahead for as long as it skips nothing.
   */
  private *walk(scope: string, isSample: boolean): Generator<TaggedKey | undefined> {
    if (this.table.summary.tagged === 0) return;
    const range: { start: TableKey; end: TableKey } = this.environment.read(() => this.rangeOf(scope));
    let limit = 1;
    while (true) {
      const rows = this.environment.read(() => [...keysIn(this.table.tables.groups, { ...range, limit })]);
      if (rows.length === 0) return;
      limit = Math.min(2 * limit, MAX_ROWS_PER_SEEK);
      for (const bytes of rows) {
        const { found, skipTo } = this.environment.read(() => this.visit(new GroupRow(bytes), isSample));
        const target = skipTo === undefined ? undefined : Buffer.from(skipTo);
        // The comparison keeps the walk moving forward even if the row's key is damaged.
        const skips = target !== undefined && target.compare(bytes) > 0;
        if (skips) range.start = target;
        else if (bytes === rows.at(-1)) range.start = keyAfter(bytes);
        yield found;
        if (skips) {
          limit = 1;
          break;
        }
      }
    }
  }

  private visit(row: GroupRow, isSample: boolean): { found?: TaggedKey; skipTo?: string | undefined } {
    const { key, version } = row;
    const { generation } = this.table.purges.get(cacheScope(row.cache));
    if (row.cacheGeneration < generation) return { skipTo: row.atCacheGeneration(generation) };
    const stored = this.table.tagsOf(key);
    if (stored?.version !== version) return {};
    const purgedUpTo = this.table.purges.purgedUpTo(key, stored.tags);
    if (version <= purgedUpTo) return { skipTo: row.afterVersion(purgedUpTo) };
    return { found: { key, version, tags: stored.tags }, skipTo: isSample ? row.afterGroup() : undefined };
  }

  private rangeOf(scope: string): { start: string; end: string } {
    return rangeOfScope(scope, this.table.purges.get(scope).generation);
  }
}
