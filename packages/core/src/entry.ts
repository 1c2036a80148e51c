/** A key together with the name of its cache, as `cache/key`. A cache's name holds no slash. */
export type Key = string;

export type Role = 'database' | 'l1' | 'l2' | 'client';

/** How a value comes back to the caller. `missing` is cached like any other value (R1). */
export type ValueKind = 'missing' | 'text' | 'bytes' | 'json';

export interface Value {
  readonly kind: ValueKind;
  /**
   * The value's bytes, one a character (Node's `latin1`); text and JSON are UTF-8 underneath. Unlike a Buffer, a
   * string cannot be changed by a caller, pins no network buffer, and costs 16 bytes beyond its length.
   */
  readonly data: string;
}

/** A value at a version. A missing key bears the database's latest version at the time that it was found missing. */
export interface Entry extends Value {
  readonly version: number;
  /** In cluster time (R14). From then on the key is missing. */
  readonly expiresAt?: number | undefined;
}

/** An entry's ties to groups, beside the group named after its cache (R15). */
export interface Tags {
  readonly group?: string | undefined;
  readonly dependsOn: readonly string[];
}

/** A version that a transaction has read; 0 stands for a missing key. */
export interface Check {
  readonly key: Key;
  readonly version: number;
}

/** One key's part of a write. A delete writes the `missing` kind. */
export interface Mutation extends Value {
  readonly key: Key;
  /** The write applies only if the key is at this version; 0 stands for a missing key. */
  readonly ifVersion?: number | undefined;
  /** Whole milliseconds. Default: the cache's. */
  readonly ttlMs?: number | undefined;
  readonly tags?: Tags | undefined;
}

export const DEFAULT_CACHE = 'default';

export const MISSING: Value = { kind: 'missing', data: '' };

export function keyOf(cache: string, name: string): Key {
  return `${cache}/${name}`;
}

export function cacheOf(key: Key): string {
  return key.slice(0, key.indexOf('/'));
}

/** The key as its user spells it, without the cache. */
export function nameOf(key: Key): string {
  return key.slice(key.indexOf('/') + 1);
}

export function entryOf({ kind, data }: Value, version: number, expiresAt?: number): Entry {
  return { version, kind, data, expiresAt: kind === 'missing' ? undefined : expiresAt };
}

export function isExpired({ expiresAt }: Entry, time: number): boolean {
  return expiresAt !== undefined && expiresAt <= time;
}

/** Whether two entries stand for the same state of a key. A missing key's version only says when it was looked up. */
export function sameEntry(a: Entry, b: Entry): boolean {
  return a.kind === b.kind && (a.kind === 'missing' || (a.version === b.version && a.data === b.data));
}
