import { setTimeout as delay } from 'node:timers/promises';
import type { ClusterConfig } from '@tiercache/server/config';
import type { Credentials } from '@tiercache/transport';
import type { Probe, ReachableNode, TreeNode } from '../tree/probe.ts';
import { PROBE_MS, Tree } from '../tree/tree.ts';

/** Callers within this time share one snapshot. */
const SHARE_MS = 200;
/** How long a snapshot waits for a node before it falls back on the node's recent probe, by that probe's result. */
const WAIT_MS = { up: 250, down: 50 };
const RECENT_MS = 2 * PROBE_MS;

interface StatusSnapshot {
  readonly time: number;
  readonly probes: readonly Probe[];
}

/**
 * Collects the status of every node. Concurrent callers share probes, so the load on the nodes does not grow with the
 * number of callers. A node that is slow to answer is represented by its recent probe, if it has one.
 */
export class StatusCollector {
  readonly tree: Tree;
  readonly #pending = new Map<string, Promise<Probe>>();
  readonly #latest = new Map<string, { probe: Probe; at: number }>();
  #shared: { snapshot: Promise<StatusSnapshot>; until: number } | undefined;

  constructor(cluster: ClusterConfig, credentials: Credentials) {
    this.tree = Tree.of(cluster, { credentials });
  }

  collect(): Promise<StatusSnapshot> {
    if (this.#shared && performance.now() < this.#shared.until) return this.#shared.snapshot;
    const time = Date.now();
    const snapshot = this.tree.probeAll((node) => this.#probe(node)).then((probes) => ({ time, probes }));
    this.#shared = { snapshot, until: performance.now() + SHARE_MS };
    return snapshot;
  }

  /** Calls `ask` on each node that is up. Nodes that are down, or whose call fails, are listed as unanswered. */
  async askAll<T>(ask: (node: ReachableNode, options: { timeoutMs: number }) => Promise<T>, timeoutMs = PROBE_MS) {
    const { probes } = await this.collect();
    const asked = await Promise.allSettled(probes.map((probe) => probe.up && ask(probe, { timeoutMs })));
    const answers: { node: TreeNode; answer: T }[] = [];
    const unanswered: TreeNode[] = [];
    for (const [index, { node, up }] of probes.entries()) {
      const outcome = asked[index];
      if (up && outcome?.status === 'fulfilled' && outcome.value !== false)
        answers.push({ node, answer: outcome.value });
      else unanswered.push(node);
    }
    return { answers, unanswered };
  }

  invalidate(): void {
    this.#shared = undefined;
    this.#pending.clear();
  }

  #probe(node: TreeNode): Promise<Probe> {
    const asking = this.#pending.get(node.id) ?? this.#startProbe(node);
    const latest = this.#latest.get(node.id);
    if (!latest || performance.now() - latest.at > RECENT_MS) return asking;
    return Promise.race([asking, delay(latest.probe.up ? WAIT_MS.up : WAIT_MS.down, latest.probe)]);
  }

  #startProbe(node: TreeNode): Promise<Probe> {
    const asking = this.tree
      .probe(node)
      .then((probe) => {
        this.#latest.set(node.id, { probe, at: performance.now() });
        return probe;
      })
      .finally(() => this.#pending.delete(node.id));
    this.#pending.set(node.id, asking);
    return asking;
  }
}
