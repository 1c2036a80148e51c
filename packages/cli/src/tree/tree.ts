/** Finds a cluster's nodes, and reaches their admin services. */
import { type Role, TiercacheError } from '@tiercache/core';
import type { ClusterConfig } from '@tiercache/server/config';
import { AdminClient, type AdminStatus } from '@tiercache/transport/services';
import { DEFAULT_ENDPOINTS } from '../defaults.ts';
import { messageOf } from '../exit.ts';
import { addressesToTry } from './addresses.ts';
import { activeDatabase } from './health.ts';
import { unknownNode } from './unknown-node.ts';

/** How long a node has to answer before it counts as down. */
const PROBE_MS = 2000;

export interface TreeNode {
  readonly id: string;
  readonly role: Role;
  /** As configured, whatever failovers have happened since. */
  readonly parent: string | undefined;
  readonly addresses: readonly string[];
}

export interface Reached {
  readonly up: true;
  readonly node: TreeNode;
  readonly address: string;
  readonly admin: AdminClient;
  readonly status: AdminStatus;
}

export interface Unreached {
  readonly up: false;
  readonly node: TreeNode;
  readonly reason: string;
}

export type Probe = Reached | Unreached;

export interface TreeSource {
  /** A cluster file's path, or a cluster already loaded. */
  readonly config?: string | ClusterConfig;
  readonly connect?: readonly string[];
  readonly timeout?: number;
}

export class Tree {
  #nodes: readonly TreeNode[] = [];
  readonly #admins = new Map<string, AdminClient>();
  readonly #probeMs: number;

  private constructor(probeMs: number) {
    this.#probeMs = probeMs;
  }

  /** Runs `work` on the cluster that `source` leads to, and closes every connection afterwards. */
  static async use<T>(source: TreeSource, work: (tree: Tree) => Promise<T>): Promise<T> {
    const tree = new Tree(source.timeout ?? PROBE_MS);
    try {
      tree.#nodes = await (source.config === undefined ? tree.#discover(source.connect) : listed(source.config));
      return await work(tree);
    } finally {
      for (const admin of tree.#admins.values()) admin.close();
    }
  }

  /** An L1 that has joined need not be in any file but its own. */
  async node(id: string): Promise<TreeNode> {
    const named = () => this.#nodes.find((candidate) => candidate.id === id);
    if (!named()) this.#learnMembers(await this.#probeEach(this.#nodes.filter(({ role }) => role === 'database')));
    const node = named();
    if (node) return node;
    throw unknownNode(
      id,
      this.#nodes.map((known) => known.id),
    );
  }

  /** Every node at once, so that any number of silent ones cost a single deadline. */
  async probeAll(): Promise<Probe[]> {
    const known = await this.#probeEach(this.#nodes);
    const joined = await this.#probeEach(this.#learnMembers(known));
    return known.toSpliced(
      known.findLastIndex(({ node }) => node.role === 'database' || node.role === 'l1') + 1,
      0,
      ...joined,
    );
  }

  async probe(node: TreeNode): Promise<Probe> {
    const deadline = performance.now() + this.#probeMs;
    const reasons: string[] = [];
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
      }
    }
    return { up: false, node, reason: reasons.join('; ') };
  }

  /** The node of this id, which must answer. */
  async reach(id: string): Promise<Reached> {
    const probe = await this.probe(await this.node(id));
    if (!probe.up) throw new TiercacheError('UNAVAILABLE', `${id} is down: ${probe.reason}`);
    return probe;
  }

  #probeEach(nodes: readonly TreeNode[]): Promise<Probe[]> {
    return Promise.all(nodes.map((node) => this.probe(node)));
  }

  /** Adds the members of the latest view that are not known yet, and gives them. */
  #learnMembers(probes: readonly Probe[]): TreeNode[] {
    const source = activeDatabase(probes) ?? probes.find((probe): probe is Reached => probe.up && !!probe.status.view);
    if (!source?.status.view) return [];
    const witness = witnessOf(source.address, source.status);
    const parent = this.#nodes.find(({ role }) => role === 'database')?.id;
    const joined = source.status.view.members
      .filter((member) => !this.#nodes.some(({ id }) => id === member.id))
      .map(({ id, address }): TreeNode => ({ id, role: 'l1', parent, addresses: addressesToTry(address, witness) }));
    this.#nodes = [...this.#nodes, ...joined];
    return joined;
  }

  #admin(address: string): AdminClient {
    const admin = this.#admins.get(address) ?? new AdminClient(address);
    this.#admins.set(address, admin);
    return admin;
  }

  async #discover(connect: readonly string[] | undefined): Promise<TreeNode[]> {
    if (connect?.length) return this.#askAny(connect, 'check --connect, or pass --config');
    const advice = 'start a cluster with "tiercache up", or name one with --connect or --config';
    // Loading the default cluster's other addresses takes time, which is spent only when no L2 answers.
    return this.#askAny(DEFAULT_ENDPOINTS, advice).catch(async (error) => {
      const others = (await listed(undefined)).filter(({ role }) => role !== 'l2').flatMap((node) => node.addresses);
      return this.#askAny(others, advice).catch(() => Promise.reject(error));
    });
  }

  async #askAny(addresses: readonly string[], advice: string): Promise<TreeNode[]> {
    const ask = async (reached: string) => {
      const status = await this.#admin(reached).status({ timeoutMs: this.#probeMs });
      const witness = witnessOf(reached, status);
      return status.cluster.nodes.map(({ id, role, parent, address }) => {
        return { id, role, parent: parent || undefined, addresses: addressesToTry(address, witness) };
      });
    };
    return Promise.any(addresses.map(ask)).catch((cause) => {
      throw new TiercacheError('UNAVAILABLE', `no node answers at ${addresses.join(', ')}; ${advice}`, { cause });
    });
  }
}

function witnessOf(reached: string, { id, cluster }: AdminStatus) {
  return { reached, advertised: cluster.nodes.find((node) => node.id === id)?.address ?? reached };
}

async function listed(config: TreeSource['config']): Promise<TreeNode[]> {
  const { loadCluster } = await import('@tiercache/server/config');
  const { nodes } = typeof config === 'object' ? config : await loadCluster(config);
  return [...nodes.values()].map(({ id, role, parent, address }) => ({ id, role, parent, addresses: [address] }));
}

/** Refuses a `--cache` that the cluster does not have, which would otherwise look like an empty one. */
export function requireCache({ cluster: { caches } }: AdminStatus, cache: string | undefined): void {
  if (cache === undefined || caches.includes(cache)) return;
  throw new TiercacheError('UNKNOWN_CACHE', `the cluster has no cache "${cache}"; it has ${caches.join(', ')}`);
}
