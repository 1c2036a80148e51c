/** A cluster with nothing left to decide: every node has its address, its parent and its limits. */
import { type Role, type Settings, TiercacheError } from '@tiercache/core';
import { didYouMean, show } from './wording.ts';

export interface ClusterConfig {
  readonly settings: Settings;
  readonly routing: 'tree';
  readonly faults: boolean;
  /** The database first, then its standby if it has one, then tier by tier. */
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
  /** Absolute. Only a database has one, and with a standby it keeps nothing there. */
  readonly dataDir: string | undefined;
}

export interface CacheConfig {
  readonly store: 'embedded' | 'memory' | 'module' | 'postgres';
  /** Absolute. Only a `module` store has one. */
  readonly path?: string;
  /** As written, with its variables not yet filled in: see `requireUrl`. Only a `postgres` store has it, or the next six. */
  readonly url?: string;
  readonly table?: string;
  readonly key?: readonly string[];
  readonly query?: string;
  readonly dependsOn?: readonly string[];
  readonly capture?: 'stream' | 'none';
  readonly schema?: string;
  readonly ttlMs?: number;
  readonly idleMs?: number;
  /** For each call to a `module` store, or each SQL statement. */
  readonly timeoutMs?: number;
  readonly maxBytes?: number;
  /** A policy's name, or a module's absolute path. */
  readonly eviction?: string;
  /** Ids and roles, or a module's absolute path. */
  readonly placement?: readonly string[] | string;
}

/** From the root down. */
export const ROLES = ['database', 'l1', 'l2', 'client'] as const satisfies readonly Role[];

export function hasStandby({ nodes }: ClusterConfig): boolean {
  return [...nodes.values()].filter(({ role }) => role === 'database').length > 1;
}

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
  if (node.role !== 'client') return [...new Set([home.address, ...addresses('database')])];
  // Each list starts at its own home, so that the clients of different L2s do not all fail over to the first.
  const l2s = addresses('l2');
  const at = l2s.indexOf(home.address);
  return [...l2s.slice(at), ...l2s.slice(0, at)];
}
