import { checkCacheName, DEFAULT_CACHE, errorOf } from '@tiercache/core';
import { LeafCache } from './cache.ts';
import { Leaf } from './leaf.ts';
import { invalid, planCache, planConnect, planSync } from './options.ts';
import type { Cache, CacheOptions, CallOptions, Client, ConnectOptions } from './types.ts';

/** Joins a cluster. Rejects with `UNAVAILABLE`, naming each address tried, if no endpoint serves within `timeout`. */
export async function connect(options?: ConnectOptions): Promise<Client> {
  return new LeafClient(await Leaf.attach(planConnect(options)));
}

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
