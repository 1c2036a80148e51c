/**
 * The keys of the `groups` table, which is the stored index of tags.
 *
 * A scope is a set of entries that can be listed or purged: the dependents of a group, or the entries of a cache. An
 * entry with tags has one row in the scope of its cache, and one in that of each group that it depends on. A row's key
 * is these fields, with a space between them:
 *
 *   scope, generation of the scope, cache, generation of the cache, group, dependsOn, version, name
 *
 * The order lets one seek pass any number of rows that a reader does not need: those from before a purge of the scope
 * or of the cache, the others with the same cache and group, and those with equal tags up to a purged version.
 */
import { createHash } from 'node:crypto';
import { cacheOf, type Key, keyOf, nameOf, type Tags } from '@tiercache/core';

/** What the `tags` table keeps for an entry. It is enough to compute the keys of the entry's rows. */
export interface TagRecord {
  readonly version: number;
  readonly tags: Tags;
  /** The generation that each of `scopesOf` had when the entry was written. */
  readonly generations: readonly number[];
}

const FIELD = { scope: 0, generation: 1, cache: 2, cacheGeneration: 3, group: 4, dependsOn: 5, version: 6, name: 7 };
const SHORT_AND_PRINTABLE = /^[!-~]{1,43}$/;

export const groupScope = idOf;

export function cacheScope(cache: string): string {
  return `@${cache}`;
}

/** The entries of a cache that have a `dependsOn`. This scope is only purged, and has no rows of its own. */
export function cacheDependentsScope(cache: string): string {
  return `!${cache}`;
}

/** The cache, if the scope is that of a whole cache. */
export function cacheOfScope(scope: string): string | undefined {
  return scope.startsWith('@') ? scope.slice(1) : undefined;
}

/** The scopes in which an entry has a row. That of its cache is first. */
export function scopesOf(key: Key, { dependsOn }: Tags): string[] {
  return [cacheScope(cacheOf(key)), ...dependsOn.map(groupScope)];
}

export function rowKeysOf(key: Key, { version, tags, generations }: TagRecord): string[] {
  const group = tags.group === undefined ? '-' : idOf(tags.group);
  const dependsOn = idOf(JSON.stringify(tags.dependsOn));
  const rest = `${cacheOf(key)} ${sortable(generations[0] ?? 0)} ${group} ${dependsOn} ${sortable(version)} ${nameOf(key)}`;
  return scopesOf(key, tags).map((scope, i) => `${scope} ${sortable(generations[i] ?? 0)} ${rest}`);
}

/** The rows of a scope's entries, from this generation on. */
export function rangeOfScope(scope: string, generation = 0): { start: string; end: string } {
  const withRows = scope.replace(/^!/, '@');
  return { start: `${withRows} ${sortable(generation)}`, end: `${withRows}!` };
}

/** A row's key, taken apart. Its methods return keys to seek to. */
export class GroupRow {
  readonly cache: string;
  readonly key: Key;
  readonly cacheGeneration: number;
  readonly version: number;
  private readonly fields: string[];

  constructor(bytes: Buffer) {
    this.fields = bytes.toString().split(' ');
    this.cache = this.fields[FIELD.cache] ?? '';
    this.key = keyOf(this.cache, this.fields.slice(FIELD.name).join(' '));
    this.cacheGeneration = this.numberIn(FIELD.cacheGeneration);
    this.version = this.numberIn(FIELD.version);
  }

  atCacheGeneration(generation: number): string {
    return `${this.before(FIELD.cacheGeneration)} ${sortable(generation)}`;
  }

  afterVersion(version: number): string {
    return `${this.before(FIELD.version)} ${sortable(version)}!`;
  }

  afterGroup(): string {
    return `${this.before(FIELD.dependsOn)}!`;
  }

  private before(field: number): string {
    return this.fields.slice(0, field).join(' ');
  }

  private numberIn(field: number): number {
    return Number.parseInt(this.fields[field]?.slice(1) ?? '', 36);
  }
}

/**
 * Stands for a text of any length in at most 44 characters, none of them a space, because LMDB limits a key to 1978
 * bytes. Readers skip rows by these ids, so the hash must be one that has no known collisions.
 */
function idOf(text: string): string {
  return SHORT_AND_PRINTABLE.test(text) ? `=${text}` : `#${createHash('sha256').update(text).digest('base64url')}`;
}

/** Writes a whole number in base 36 after a letter for its length, so that the texts sort as the numbers do. */
function sortable(value: number): string {
  const digits = value.toString(36);
  return String.fromCharCode(0x60 + digits.length) + digits;
}
