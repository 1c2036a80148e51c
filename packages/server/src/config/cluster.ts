/** A cluster with nothing left to decide: every node has its address, its parent and its limits. */
import { type Role, type Settings, TiercacheError } from '@tiercache/core';
import { didYouMean, show } from './wording.ts';

export interface ClusterConfig {
  readonly settings: Settings;
  readonly routing: 'tree' | 'ring';
  readonly faults: boolean;
  /** The database first, then its standby if it has one, then tier by tier. */
  readonly nodes: ReadonlyMap<string, NodeConfig>;
  readonly caches: ReadonlyMap<string, CacheConfig>;
  /** Whether a port may be open beyond loopback with no credentials. */
  readonly insecure: boolean;
  readonly tls: TlsConfig | undefined;
  /** By name. With none, every caller may do everything. */
  readonly tokens: ReadonlyMap<string, TokenConfig>;
  /** It is listed among the file's nodes, but is no part of the tree. */
  readonly console: ConsoleConfig | undefined;
}

/** The absolute paths of PEM files. Only the process that needs one reads it, so a key can stay on its own host. */
export interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

/** It lacks a pair only if every node has its own. */
export interface TlsConfig extends Partial<KeyPair> {
  /** Without it, the system's roots are trusted. */
  readonly ca?: string;
  readonly mutual: boolean;
}

export const TOKEN_ROLES = ['read', 'write', 'node', 'admin'] as const;

export type TokenRole = (typeof TOKEN_ROLES)[number];

export interface TokenConfig {
  /** As written, with its variables not yet filled in: see `requireTokens`. */
  readonly token: string;
  readonly roles: readonly TokenRole[];
  /** Without it, all of them. */
  readonly caches?: readonly string[];
}

export interface ConsoleConfig {
  readonly id: string;
  readonly address: string;
  readonly listen: string;
  /** The names that it answers to, beside that of its address. */
  readonly hosts: readonly string[];
  readonly tls?: KeyPair;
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
  /** An L1's share of the ring and of the scattered caches, if it is not 1. */
  readonly weight?: number;
  /** Absolute. Only a database has one, and with a standby it keeps nothing there. */
  readonly dataDir: string | undefined;
  /** Where it binds to serve `GET /metrics`. */
  readonly metrics?: string;
  readonly tls?: KeyPair;
}

export interface CacheConfig {
  readonly store: 'embedded' | 'memory' | 'module' | 'postgres' | 'scattered';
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
  /** Only a `scattered` store has these two. */
  readonly keepReadsMs?: number;
  readonly unchecked?: boolean;
}

/** From the root down. */
export const ROLES = ['database', 'l1', 'l2', 'client'] as const satisfies readonly Role[];

export function hasStandby({ nodes }: ClusterConfig): boolean {
  return [...nodes.values()].filter(({ role }) => role === 'database').length > 1;
}

export function scatteredCaches({ caches }: ClusterConfig): Map<string, CacheConfig> {
  return new Map([...caches].filter(([, { store }]) => store === 'scattered'));
}

/** Whether the L1s enrol with the database, which then publishes views of them (R20). */
export function hasViews(config: ClusterConfig): boolean {
  return config.routing === 'ring' || scatteredCaches(config).size > 0;
}

export function isOnRing({ routing }: ClusterConfig, { role }: NodeConfig): boolean {
  return routing === 'ring' && role === 'l2';
}

/** The addresses that a node may attach to, in the order that it tries them (R12). */
export function parentAddresses(config: ClusterConfig, id: string): string[] {
  const node = config.nodes.get(id);
  if (!node) {
    const hint = didYouMean(id, [...config.nodes.keys()]);
    throw new TiercacheError('INVALID', `the cluster has no node ${show(id)}; ${hint}`);
  }
  const home = node.parent === undefined ? undefined : config.nodes.get(node.parent);
  if (!home) return [];
  if (node.role === 'client') return tierAbove(config, node);
  const databases = addressesOf(config, 'database');
  // The L1s of a ring come from the views.
  return isOnRing(config, node) ? databases : [...new Set([home.address, ...databases])];
}

/** The addresses of a node's parent and its peers. Each list starts at its own home, so that not all fail over to the first. */
export function tierAbove(config: ClusterConfig, { parent = '' }: NodeConfig): string[] {
  const home = config.nodes.get(parent);
  if (!home) return [];
  const tier = addressesOf(config, home.role);
  const at = tier.indexOf(home.address);
  return [...tier.slice(at), ...tier.slice(0, at)];
}

function addressesOf({ nodes }: ClusterConfig, role: Role): string[] {
  return [...nodes.values()].filter((node) => node.role === role).map(({ address }) => address);
}
