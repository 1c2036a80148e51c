import { checkKey, errorOf, type Key, keyOf, quote, TiercacheError } from '@tiercache/core';
import type { ClusterConfig } from '@tiercache/server/config';

export function keyIn({ caches }: ClusterConfig, target: { cache: string; key: string }): Key {
  if (!caches.has(target.cache)) throw new TiercacheError('UNKNOWN_CACHE', `there is no cache ${quote(target.cache)}`);
  const key = keyOf(target.cache, target.key);
  const problem = checkKey(key);
  if (problem) throw errorOf(problem);
  return key;
}
