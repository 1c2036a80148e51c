import { type CustomPolicy, customPolicy, POLICIES, type PolicyFactory } from '@tiercache/core';
import type { ClusterConfig, NodeConfig } from '../config/index.ts';
import type { Log } from '../logs/logger.ts';
import { UserModule } from './user-module.ts';

const METHODS = ['add', 'touch', 'remove', 'evict'] as const;
const SHAPE = `a function or a class that makes { ${METHODS.join(', ')} }`;

/**
 * The eviction policy of each cache that names one. The database node never evicts from an embedded store, so it skips
 * those.
 */
export async function loadEvictions(
  { caches }: ClusterConfig,
  { role }: NodeConfig,
  log: Log,
): Promise<Map<string, PolicyFactory>> {
  const policies = new Map<string, PolicyFactory>();
  for (const [cache, { store, eviction }] of caches) {
    if (eviction === undefined || (role === 'database' && store === 'embedded')) continue;
    policies.set(cache, POLICIES[eviction] ?? (await loadPolicy(new UserModule(cache, 'eviction', eviction, log))));
  }
  return policies;
}

async function loadPolicy(module: UserModule): Promise<PolicyFactory> {
  const exported = await module.importFunction(SHAPE);
  const isClass = typeof exported.prototype?.evict === 'function' || /^class\b/.test(String(exported));
  const create = () => (isClass ? Reflect.construct(exported, []) : exported()) as CustomPolicy;
  let sample: Partial<CustomPolicy> | undefined;
  try {
    sample = create();
  } catch (error) {
    throw module.refusal(`threw as it made a policy: ${error}`, error);
  }
  const lacking = METHODS.filter((method) => typeof sample?.[method] !== 'function');
  if (lacking.length > 0) throw module.refusal(`made a policy without ${lacking.join(', ')}; it must export ${SHAPE}`);
  return customPolicy(create, (error) => module.logMistake(error, 'the oldest entry goes when it makes no choice'));
}
