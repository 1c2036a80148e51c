/** Finds a cluster's nodes, and reaches their admin services. */
import { TiercacheError } from '@tiercache/core';
import type { ClusterConfig } from '@tiercache/server/config';
import type { Credentials } from '@tiercache/transport';
import { AdminClient, type AdminStatus } from '@tiercache/transport/services';
import { messageOf } from '../display.ts';
import { addressesToTry } from './addresses.ts';
import { activeDatabase } from './health.ts';
import type { Probe, ReachableNode, TreeNode } from './probe.ts';
import { UnknownNodeError } from './unknown-node.ts';

/** How long a node has to answer before it counts as down. */
export const PROBE_MS = 2000;

export interface TreeOptions {
  readonly credentials: Credentials;
  readonly timeout?: number | undefined;
}

/** The nodes of one cluster, and an admin connection to each. The CLI and the console both use it. */
export class Tree {
  #listed: readonly TreeNode[] = [];
  /** The L1s of the latest view that are not in `#listed`, because they joined with a cluster file of their own. */
  #joined: readonly TreeNode[] = [];
  readonly #admins = new Map<string, AdminClient>();
  readonly #credentials: Credentials;
  readonly #probeMs: number;

  private constructor({ credentials, timeout = PROBE_MS }: TreeOptions) {
    this.#credentials = credentials;
    this.#probeMs = timeout;
  }

  static of({ nodes }: ClusterConfig, options: TreeOptions): Tree {
    const tree = new Tree(options);
    tree.#listed = [...nodes.values()].map(({ id, role, parent, address }) => ({
      id,
      role,
      parent,
      addresses: [address],
    }));
    return tree;
  }

  /** Gets the list of nodes from whichever address answers first. If none does, the error ends with `advice`. */
  static async discover(addresses: readonly string[], advice: string, options: TreeOptions): Promise<Tree> {
    const tree = new Tree(options);
    try {
      tree.#listed = await Promise.any(addresses.map((address) => tree.#outlineAt(address)));
      return tree;
    } catch (cause) {
      tree.close();
      const authError = cause instanceof AggregateError ? cause.errors.find(isAuthError) : undefined;
      throw (
        authError ??
        new TiercacheError('UNAVAILABLE', `no node answers at ${addresses.join(', ')}; ${advice}`, { cause })
      );
    }
  }

  /** Runs `work`, and closes every connection afterwards. */
  use<T>(work: (tree: Tree) => Promise<T>): Promise<T> {
    return work(this).finally(() => this.close());
  }

  close(): void {
    for (const admin of this.#admins.values()) admin.close();
  }

  async node(id: string): Promise<TreeNode> {
    const known = () => [...this.#listed, ...this.#joined];
    const named = () => known().find((candidate) => candidate.id === id);
    if (!named()) {
      const databases = this.#listed.filter(({ role }) => role === 'database');
      this.#learnMembers(await Promise.all(databases.map((database) => this.probe(database))));
    }
    const node = named();
    if (node) return node;
    throw new UnknownNodeError(
      id,
      known().map((other) => other.id),
    );
  }

  /** Probes the nodes concurrently, so that the timeouts of unresponsive nodes overlap instead of adding up. */
  async probeAll(probe = (node: TreeNode) => this.probe(node)): Promise<Probe[]> {
    const listed = await Promise.all(this.#listed.map(probe));
    if (!listed.some(({ up }) => up)) {
      for (const other of listed) if (!other.up && other.authError) throw other.authError;
    }
    this.#learnMembers(listed);
    const joined = await Promise.all(this.#joined.map(probe));
    const afterL1s = listed.findLastIndex(({ node }) => node.role === 'database' || node.role === 'l1') + 1;
    return listed.toSpliced(afterL1s, 0, ...joined);
  }

  async probe(node: TreeNode): Promise<Probe> {
    const deadline = performance.now() + this.#probeMs;
    const reasons: string[] = [];
    let authError: TiercacheError | undefined;
    for (const address of node.addresses) {
      const timeoutMs = Math.ceil(deadline - performance.now());
      if (reasons.length > 0 && timeoutMs < this.#probeMs / 2) break;
      try {
        const admin = this.#admin(address);
        const status = await admin.status({ timeoutMs });
        if (status.id === node.id) return { up: true, node, address, admin, status };
        reasons.push(`${address} is ${status.id}, not ${node.id}`);
      } catch (error) {
        reasons.push(messageOf(error));
        if (isAuthError(error)) authError = error;
      }
    }
    return { up: false, node, reason: reasons.join('; '), authError };
  }

  /** Probes the node with this id, and throws if it does not answer. */
  async reach(id: string): Promise<ReachableNode> {
    const probe = await this.probe(await this.node(id));
    if (!probe.up) throw probe.authError ?? new TiercacheError('UNAVAILABLE', `${id} is down: ${probe.reason}`);
    return probe;
  }

  #learnMembers(probes: readonly Probe[]): void {
    const source =
      activeDatabase(probes) ?? probes.find((probe): probe is ReachableNode => probe.up && !!probe.status.view);
    if (!source?.status.view) return;
    const reporter = reporterOf(source.address, source.status);
    const parent = this.#listed.find(({ role }) => role === 'database')?.id;
    this.#joined = source.status.view.members
      .filter((member) => !this.#listed.some(({ id }) => id === member.id))
      .map(({ id, address }): TreeNode => ({ id, role: 'l1', parent, addresses: addressesToTry(address, reporter) }));
  }

  #admin(address: string): AdminClient {
    const admin = this.#admins.get(address) ?? new AdminClient(address, this.#credentials);
    this.#admins.set(address, admin);
    return admin;
  }

  async #outlineAt(reached: string): Promise<TreeNode[]> {
    const status = await this.#admin(reached).status({ timeoutMs: this.#probeMs });
    const reporter = reporterOf(reached, status);
    return status.cluster.nodes.map(({ id, role, parent, address }) => {
      return { id, role, parent: parent || undefined, addresses: addressesToTry(address, reporter) };
    });
  }
}

export function isAuthError(error: unknown): error is TiercacheError {
  return error instanceof TiercacheError && (error.code === 'UNAUTHENTICATED' || error.code === 'FORBIDDEN');
}

function reporterOf(reached: string, { id, cluster }: AdminStatus) {
  return { reached, advertised: cluster.nodes.find((node) => node.id === id)?.address ?? reached };
}

/** Refuses a `--cache` that the cluster does not have, which would otherwise look like an empty one. */
export function requireCache({ cluster: { caches } }: AdminStatus, cache: string | undefined): void {
  if (cache === undefined || caches.includes(cache)) return;
  throw new TiercacheError('UNKNOWN_CACHE', `the cluster has no cache "${cache}"; it has ${caches.join(', ')}`);
}
