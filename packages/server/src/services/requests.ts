/** Checks on what unary callers send, beyond those that the core makes of every operation. */
import {
  checkCacheName,
  checkKey,
  DEFAULT_CACHE,
  errorOf,
  type Key,
  keyOf,
  MAX_WRITE_KEYS,
  type Mutation,
  quote,
  type Tags,
  TiercacheError,
} from '@tiercache/core';
import { fromWireValue, type SetManyItem } from '@tiercache/transport/services';

export function cacheNamed(name: string): string {
  const problem = checkCacheName(name || DEFAULT_CACHE);
  if (problem) throw errorOf(problem);
  return name || DEFAULT_CACHE;
}

export function keysNamed(cacheName: string, names: readonly string[]): Key[] {
  if (names.length > MAX_WRITE_KEYS) {
    throw new TiercacheError('TOO_LARGE', `the request has ${names.length} keys, and the limit is 10,000`);
  }
  return names.map((name) => keyNamed(cacheName, name));
}

export function keyNamed(cacheName: string, name: string): Key {
  const key = keyOf(cacheNamed(cacheName), name);
  const problem = checkKey(key);
  if (problem) throw errorOf(problem);
  return key;
}

export function checkedVersion<V extends number | undefined>(version: V, field: string): V {
  if (version === undefined || Number.isSafeInteger(version)) return version;
  throw new TiercacheError('INVALID', `${field} is not a version: versions stay below 2^53`);
}

export function mutationOf(cacheName: string, item: SetManyItem): Mutation {
  const { key, value, ttlMs } = item;
  const { kind, data } = fromWireValue(value);
  // Taking an absent value for a delete would let a misspelt field destroy data.
  if (kind === 'missing') {
    throw new TiercacheError('INVALID', `the value of ${quote(key)} needs one of text, binary and json`);
  }
  if (value?.json !== undefined && kind === 'json') checkJson(key, value.json);
  const ifVersion = checkedVersion(item.ifVersion, 'if_version');
  return { key: keyNamed(cacheName, key), kind, data, ifVersion, ttlMs, tags: tagsOf(item.group, item.dependsOn) };
}

export function tagsOf(group: string, dependsOn: readonly string[] = []): Tags | undefined {
  if (group) return { group, dependsOn };
  return dependsOn.length > 0 ? { dependsOn } : undefined;
}

/** Invalid JSON is refused on writing, because every library client that read the key would fail to parse it. */
function checkJson(key: string, text: string): void {
  try {
    JSON.parse(text);
  } catch (error) {
    throw new TiercacheError('INVALID', `the value of ${quote(key)} is not JSON: ${quote((error as Error).message)}`);
  }
}
