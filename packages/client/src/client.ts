import { checkCacheName, DEFAULT_CACHE, errorOf } from '@tiercache/core';
import { LeafCache } from './cache.ts';
import type { Leaf } from './leaf.ts';
import { invalid, planCache, planSync } from './options.ts';
import type { Cache, CacheOptions, CallOptions, Client } from './types.ts';

export class LeafClient implements Client {
  constructor(readonly leaf: Leaf) {}

  cache<T = unknown>(name: string = DEFAULT_CACHE, options?: CacheOptions): Cache<T> {
    if (typeof name !== 'string') throw invalid("a cache's name", 'a string', name);
    const problem = checkCacheName(name);
    if (problem) throw errorOf(problem);
    return new LeafCache<T>(this.leaf, name, planCache(options).criticalWrites);
  }

  async sync(options?: CallOptions): Promise<void> {
    const plan = planSync(options);
    this.leaf.admit(plan);
    await this.leaf.sync(plan);
  }

  close(): Promise<void> {
    return this.leaf.close();
  }
}
