/** A cluster with nothing left to decide: every node has its address, its parent and its limits. */
import { type Role, type Settings, TiercacheError } from '@tiercache/core';
import { didYouMean, show } from './wording.ts';

export interface ClusterConfig {
  readonly settings: Settings;
  readonly routing: 'tree';
  readonly faults: boolean;
  /** The database first, then tier by tier. */
  readonly nodes: ReadonlyMap<string, NodeConfig>;
  readonly caches: ReadonlyMap<string, CacheConfig>;
}

export interface NodeConfig {
  readonly id: string;
  readonly role: Role;
  /** Where its peers dial. */
  readonly address: string;
  /** Where it binds. */
  readonly listen: string;
  readonly parent: string | undefined;
  readonly maxBytes: number;
  /** Absolute. Only the database has one. */
  readonly dataDir: string | undefined;
}

export interface CacheConfig {
  readonly store: 'embedded' | 'memory' | 'module';
  /** Absolute. Only a `module` store has one. */
  readonly path?: string;
  readonly ttlMs?: number;
  readonly idleMs?: number;
  /** For each call to a `module` store. */
  readonly timeoutMs?: number;
  readonly maxBytes?: number;
  /** A policy's name, or a module's absolute path. */
  readonly eviction?: string;
  /** Ids and roles, or a module's absolute path. */
  readonly placement?: readonly string[] | string;
}

/** From the root down. */
export const ROLES = ['database', 'l1', 'l2', 'client'] as const satisfies readonly Role[];

/** The addresses that a node may attach to, in the order that it tries them (R12). */
export function parentAddresses(config: ClusterConfig, id: string): string[] {
  const node = config.nodes.get(id);
  if (!node) {
    const hint = didYouMean(id, [...config.nodes.keys()]);
    throw new TiercacheError('INVALID', `the cluster has no node ${show(id)}; ${hint}`);
  }
  const addresses = (role: Role) =>
    [...config.nodes.values()].filter((other) => other.role === role).map((other) => other.address);
  const home = node.parent === undefined ? undefined : config.nodes.get(node.parent);
  if (!home) return [];
  if (node.role === 'l1') return [home.address];
  if (node.role === 'l2') return [home.address, ...addresses('database')];
  // Each list starts at its own home, so that the clients of different L2s do not all fail over to the first.
  const l2s = addresses('l2');
  const at = l2s.indexOf(home.address);
  return [...l2s.slice(at), ...l2s.slice(0, at)];
}
