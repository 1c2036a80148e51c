import { setTimeout as delay } from 'node:timers/promises';
import type { Key } from '@tiercache/core';
import { messageOf, preview } from '../display.ts';
import { activeDatabase } from '../tree/health.ts';
import type { Probe, ReachableNode } from '../tree/probe.ts';
import type { Tree } from '../tree/tree.ts';
import { isSettled, presentMembers } from '../tree/view.ts';
import { copiesOf, LOOKUP_KEYS, lookUp } from './copies.ts';
import { type NodeCopy, type ScatteredFault, scatteredFaultOf } from './scattered-fault.ts';

const POLL_MS = 100;
/** How many leases to wait for the cluster to settle, and for a write or an invalidation in flight to arrive. */
const SETTLE_LEASES = 3;
const GRACE_LEASES = 2;
const MAX_WAIT_MS = 15_000;

export interface ScatteredDifference {
  readonly key: Key;
  readonly reason: ScatteredFault;
  readonly copies: readonly { node: string; state: string; version: number; preview: string }[];
}

/** Compares the L1s' copies of scattered keys with each other, a batch at a time, while they go on serving. */
export class ScatteredCheck {
  /**
   * `unsettled` means that keys may be moving between L1s. Any number of copies can then be right, so none is a fault.
   */
  state: 'checked' | 'unsettled' | 'unfinished' = 'checked';
  reason: string | undefined;
  readonly counts = { copies: 0, inFlight: 0 };
  readonly faults = new Map<Key, ScatteredDifference>();
  readonly #mismatches = new Map<Key, ScatteredDifference>();
  #members: readonly ReachableNode[] = [];

  constructor(
    private readonly tree: Tree,
    private readonly database: ReachableNode,
  ) {}

  async run(caches: readonly string[]): Promise<void> {
    const before = await this.#awaitSettled();
    if (!isSettled(before)) {
      this.state = 'unsettled';
      return;
    }
    this.#members = presentMembers(before);
    try {
      for (const cache of caches) for (const member of this.#members) await this.#scan(member, cache);
      await this.#recheckMismatches();
    } catch (error) {
      this.state = 'unfinished';
      this.reason = messageOf(error);
    }
    const after = await this.tree.probeAll();
    if (isSettled(after) && viewNumberOf(after) === viewNumberOf(before)) return;
    this.state = 'unsettled';
    this.faults.clear();
  }

  #deadline(leases: number): number {
    return performance.now() + Math.min(leases * this.database.status.cluster.leaseMs, MAX_WAIT_MS);
  }

  async #awaitSettled(): Promise<Probe[]> {
    const deadline = this.#deadline(SETTLE_LEASES);
    for (;;) {
      const probes = await this.tree.probeAll();
      const canSettle =
        probes.filter((probe) => probe.node.role === 'l1' && probe.up && !probe.status.crashed).length > 1;
      if (isSettled(probes) || !canSettle || performance.now() > deadline) return probes;
      await delay(POLL_MS);
    }
  }

  async #scan({ admin }: ReachableNode, cache: string): Promise<void> {
    for await (const batch of admin.inspect({ cache, values: true })) {
      const copies = copiesOf(batch);
      this.counts.copies += copies.length;
      for (const mismatch of await this.#findDifferences(copies))
        if (!this.faults.has(mismatch.key)) this.#mismatches.set(mismatch.key, mismatch);
      if (this.#mismatches.size >= LOOKUP_KEYS) await this.#recheckMismatches();
    }
  }

  /**
   * A write or an invalidation in flight soon changes a key's copies, so only a mismatch that stays the same is a
   * fault.
   */
  async #recheckMismatches(): Promise<void> {
    const deadline = this.#deadline(GRACE_LEASES);
    let mismatches = [...this.#mismatches.values()];
    while (mismatches.length > 0 && performance.now() < deadline) {
      await delay(POLL_MS);
      const again = await this.#findDifferences(mismatches);
      mismatches = again.filter(
        (mismatch) => JSON.stringify(mismatch) === JSON.stringify(this.#mismatches.get(mismatch.key)),
      );
    }
    this.counts.inFlight += this.#mismatches.size - mismatches.length;
    for (const mismatch of mismatches) this.faults.set(mismatch.key, mismatch);
    this.#mismatches.clear();
  }

  async #findDifferences(items: readonly { key: Key }[]): Promise<ScatteredDifference[]> {
    const found = await Promise.all(this.#members.map(({ admin }) => lookUp(admin, items)));
    const { clusterTime } = await this.database.admin.status();
    return items.flatMap(({ key }) => {
      const held = this.#members.flatMap(({ node }, index): NodeCopy[] => {
        const copy = found[index]?.get(key);
        return copy ? [{ ...copy, node: node.id }] : [];
      });
      const reason = scatteredFaultOf(held, clusterTime);
      if (!reason) return [];
      const copies = held.map(({ node, state, entry }) => ({
        node,
        state,
        version: entry.version,
        preview: preview(entry),
      }));
      return { key, reason, copies };
    });
  }
}

function viewNumberOf(probes: readonly Probe[]): number | undefined {
  return activeDatabase(probes)?.status.view?.number;
}
