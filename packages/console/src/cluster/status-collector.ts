import { setTimeout as delay } from 'node:timers/promises';
import type { ClusterConfig } from '@tiercache/server/config';
import type { Credentials } from '@tiercache/transport';
import { PROBE_MS, type Probe, type ReachableNode, Tree, type TreeNode } from '../tree/tree.ts';

/** Callers within this time share one round of questions. */
const SHARE_MS = 200;
/** How long a round waits for a node of which it has a recent answer. */
const WAIT_MS = { up: 250, down: 50 };
const RECENT_MS = 2 * PROBE_MS;

interface StatusSnapshot {
  readonly time: number;
  readonly probes: readonly Probe[];
}

/** The state of every node, at a cost that does not grow with the number of callers, nor wait for silent nodes. */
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

  /** Asks each node that is up. One that fails to answer counts with those that are down. */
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
