import { cacheOf, type Key } from '../entry.ts';
import { assert, type Failure, failure } from '../errors.ts';
import type { WriteContent } from '../messages.ts';
import type { CacheRules } from '../storage.ts';

/** The cluster's caches, and the store of each. */
export class Catalog {
  readonly hasCanonicalKeys: boolean;

  constructor(
    private readonly caches: ReadonlyMap<string, CacheRules>,
    private readonly scattered: readonly string[],
  ) {
    this.hasCanonicalKeys = [...caches.values()].some(({ canonicalKey }) => canonicalKey);
  }

  rules(cache: string): CacheRules {
    const rules = this.caches.get(cache);
    assert(rules, 'a request that was admitted names known caches');
    return rules;
  }

  rulesOf(key: Key): CacheRules {
    return this.rules(cacheOf(key));
  }

  /** The life of a key's entry, given the one that its write asked for. */
  ttlOf(key: Key, askedMs?: number): number | undefined {
    const { ttlMs, maxTtlMs } = this.rulesOf(key);
    return maxTtlMs === undefined ? (askedMs ?? ttlMs) : Math.min(askedMs ?? ttlMs ?? Infinity, maxTtlMs);
  }

  check(cache: string): Failure | undefined {
    if (this.caches.has(cache)) return undefined;
    if (this.scattered.includes(cache))
      return failure('INVALID', `the cache "${cache}" is scattered over the L1s, and the database has no part in it`);
    const known = [...this.caches.keys(), ...this.scattered].join(', ');
    return failure('UNKNOWN_CACHE', `there is no cache named "${cache}"; the cluster file has ${known}`);
  }

  /** The database never hears of a scattered cache's writes, so it could not keep a dependent of one fresh. */
  checkGroups(groups: readonly string[]): Failure | undefined {
    const cache = groups.find((group) => this.scattered.includes(group));
    if (cache === undefined) return undefined;
    return failure('INVALID', `"${cache}" is a scattered cache, and a scattered cache is no group`);
  }

  /** The cache whose store commits a write and keeps its receipt, or why there is none. */
  commitCacheOf({ mutations, transaction, invalidates, clears }: WriteContent): string | Failure {
    const [only] = mutations;
    if (only && mutations.length === 1 && !only.tags && !transaction) {
      const cache = cacheOf(only.key);
      return this.check(cache) ?? cache;
    }
    if (this.scattered.length > 0) {
      const problem = this.checkGroups([invalidates ?? '', ...mutations.flatMap(({ tags }) => tags?.dependsOn ?? [])]);
      if (problem) return problem;
    }
    const written = clears === undefined ? mutations.map(({ key }) => cacheOf(key)) : [clears];
    for (const cache of written.concat(transaction?.checks.map(({ key }) => cacheOf(key)) ?? [])) {
      const problem = this.check(cache);
      if (problem) return problem;
    }
    const home = written[0] ?? this.anyCache();
    const other = written.find((cache) => this.rules(cache).store !== this.rules(home).store);
    if (other === undefined) return home;
    return failure('INVALID', `the caches "${home}" and "${other}" are in stores that cannot commit together`);
  }

  /** A durable one if there is any, for the receipt of a write that has no keys. */
  anyCache(): string {
    const names = [...this.caches.keys()];
    return names.find((name) => this.rules(name).durable) ?? names[0] ?? '';
  }
}
