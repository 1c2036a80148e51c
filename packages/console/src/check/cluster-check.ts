import { cacheOf, nameOf } from '@tiercache/core';
import { messageOf } from '../display.ts';
import { activeDatabase, healthOf, type NodeHealth, whyInactive } from '../tree/health.ts';
import type { Probe, ReachableNode } from '../tree/probe.ts';
import { requireCache, type Tree } from '../tree/tree.ts';
import { scatteredCachesOf } from '../tree/view.ts';
import { DatabaseLostError, NodeCheck } from './node-check.ts';
import { ScatteredCheck } from './scattered-check.ts';

export interface NodeCheckResult {
  readonly id: string;
  /** `unfinished` means that the node is serving, but the comparison failed partway. A health means it was skipped. */
  readonly state: 'checked' | 'unfinished' | Exclude<NodeHealth, 'serving'>;
  readonly reason?: string | undefined;
  readonly check?: NodeCheck;
}

/** Compares every cache with the database, and then the copies of scattered keys with each other. */
export class ClusterCheck {
  outcomes: readonly NodeCheckResult[] = [];
  scattered: ScatteredCheck | undefined;
  readonly #checks: NodeCheck[] = [];

  constructor(private readonly tree: Tree) {}

  /** How many copies have been compared so far. */
  get copies(): number {
    return [...this.#checks, this.scattered].reduce((sum, check) => sum + (check?.counts.copies ?? 0), 0);
  }

  get verdict(): 'ok' | 'faulty' | 'unfinished' {
    const { outcomes, scattered } = this;
    if (scattered?.faults.size || outcomes.some(({ check }) => check?.faults.length)) return 'faulty';
    return [...outcomes, scattered].some((part) => part?.state === 'unfinished') ? 'unfinished' : 'ok';
  }

  async run(cache: string | undefined): Promise<void> {
    const probes = await this.tree.probeAll();
    const database = databaseOf(probes);
    requireCache(database.status, cache);
    const holders = probes.filter(({ node }) => node.role !== 'database');
    this.outcomes = await Promise.all(holders.map((probe) => this.#checkNode(probe, database, cache)));
    const scattered = scatteredCachesOf(database.status).filter((name) => name === (cache ?? name));
    if (scattered.length === 0) return;
    this.scattered = new ScatteredCheck(this.tree, database);
    await this.scattered.run(scattered);
  }

  /** The report that `check --json` prints and `POST /check` returns. */
  report() {
    const { outcomes, scattered } = this;
    const list = (kind: 'faults' | 'unserved') =>
      outcomes.flatMap(({ id, check }) =>
        (check?.[kind] ?? []).map(({ key, reason, copy, database }) => {
          return { node: id, cache: cacheOf(key), key: nameOf(key), reason, copy, database: database ?? null };
        }),
      );
    return {
      ok: this.verdict === 'ok',
      nodes: outcomes.map(({ id, state, reason, check }) => ({ id, state, reason, ...check?.counts })),
      faults: list('faults'),
      unserved: list('unserved'),
      scattered: scattered && scatteredJson(scattered),
    };
  }

  async #checkNode(probe: Probe, database: ReachableNode, cache: string | undefined): Promise<NodeCheckResult> {
    const skipped = whySkipped(probe);
    if (skipped || !probe.up) return { id: probe.node.id, state: 'down', ...skipped };
    const check = new NodeCheck(probe.admin, database.admin);
    this.#checks.push(check);
    try {
      await check.run(cache);
      return { id: probe.node.id, state: 'checked', check };
    } catch (error) {
      if (error instanceof DatabaseLostError) throw error;
      const nowSkipped = whySkipped(await this.tree.probe(probe.node));
      return { id: probe.node.id, state: 'unfinished', reason: messageOf(error), check, ...nowSkipped };
    }
  }
}

function databaseOf(probes: readonly Probe[]): ReachableNode {
  const database = activeDatabase(probes);
  if (database) return database;
  const reasons = probes
    .filter(({ node }) => node.role === 'database')
    .map((probe) => (probe.up ? whyInactive(probe.status) : probe.reason));
  throw new DatabaseLostError(reasons.join('; ') || 'the cluster lists none');
}

/** A node that is not serving is skipped, because it cannot serve a wrong value. */
function whySkipped(probe: Probe): Pick<NodeCheckResult, 'state' | 'reason'> | undefined {
  const state = healthOf(probe);
  return state === 'serving' ? undefined : { state, reason: probe.up ? undefined : probe.reason };
}

function scatteredJson({ state, reason, counts, faults }: ScatteredCheck) {
  const listed = [...faults.values()].map(({ key, ...fault }) => ({ cache: cacheOf(key), key: nameOf(key), ...fault }));
  return { state, reason, ...counts, faults: listed };
}
