/** Polls the nodes' admin services for the membership view and for the copies of scattered keys. */
import type { ClusterConfig } from '@tiercache/server/config';
import { AdminClient, type AdminStatus } from '@tiercache/transport/services';
import { JOINING_L1 } from './layout.ts';
import { sleep, WAIT_LIMIT_MS } from './waiting.ts';

const POLL_MS = 50;
/** A short timeout, so that a paused node does not delay a poll for long. */
const STATUS_OPTIONS = { timeoutMs: 1000 };

export interface HeldCopy {
  readonly node: string;
  readonly version: number;
  readonly tombstone: boolean;
}

export class MembershipMonitor {
  /** The L1s that are in the view when all is well. */
  readonly permanentMembers: readonly string[];
  readonly #admins: ReadonlyMap<string, AdminClient>;

  constructor(
    config: ClusterConfig,
    private readonly stopSignal: AbortSignal,
    private readonly fail: (message: string, node: string) => void,
  ) {
    const nodes = [...config.nodes.values()].filter(({ role }) => role === 'database' || role === 'l1');
    this.permanentMembers = nodes.filter(({ id, role }) => role === 'l1' && id !== JOINING_L1).map(({ id }) => id);
    this.#admins = new Map(nodes.map(({ id, address }) => [id, new AdminClient(address)]));
  }

  /** Fails the run unless the cluster settles on exactly these members. */
  async awaitSettled(ids = this.permanentMembers): Promise<void> {
    if (await this.#poll(() => this.#isSettled(ids))) return;
    this.fail(`the cluster did not settle with ${ids.join(', ')}`, 'db');
  }

  /** Waits for a new member to start the state transfer of its segments. Returns whether it is still under way. */
  async awaitTransfer(id: string): Promise<boolean> {
    let underWay = false;
    await this.#poll(async () => {
      const status = await this.#status(id);
      underWay = (status?.tables.segmentsGathering ?? 0) > 0;
      return underWay || (status?.counters.segmentsGathered ?? 0) > 0;
    });
    return underWay;
  }

  /**
   * Fails the run if the database reports a possible loss. Its counter is reset when it restarts, so one check at the
   * end of the run would not be enough.
   */
  async watchForLosses(until: AbortSignal): Promise<void> {
    while (!until.aborted) {
      await this.#status('db');
      await sleep(4 * POLL_MS, until);
    }
  }

  /** Fails the run unless every key of the cache ends up with two copies. Returns the number of those keys. */
  async awaitTwoCopies(cache: string): Promise<number> {
    let tally = { pairs: 0, faults: ['no member was asked'] };
    const reached = await this.#poll(async () => {
      tally = tallyCopies(await this.#copiesOf(cache));
      return tally.faults.length === 0;
    });
    if (!reached) this.fail(`${tally.faults.length} keys do not have two copies, such as ${tally.faults[0]}`, 'db');
    return tally.pairs;
  }

  close(): void {
    for (const admin of this.#admins.values()) admin.close();
  }

  async #isSettled(ids: readonly string[]): Promise<boolean> {
    const { settled, view } = (await this.#status('db')) ?? {};
    if (!settled || view?.members.map(({ id }) => id).join() !== ids.join()) return false;
    // The database may not yet have noticed that a member is gone.
    const statuses = await Promise.all(ids.map((id) => this.#status(id)));
    return statuses.every((status) => status?.serving && status.view?.number === view.number);
  }

  async #status(id: string): Promise<AdminStatus | undefined> {
    const status = await this.#admins
      .get(id)
      ?.status(STATUS_OPTIONS)
      .catch(() => undefined);
    if (status?.counters.possibleLosses) this.fail('a possible loss was reported, though one L1 failed at a time', id);
    return status;
  }

  async #copiesOf(cache: string): Promise<Map<string, HeldCopy[]>> {
    const copies = new Map<string, HeldCopy[]>();
    for (const [node, admin] of this.#admins) {
      if (!this.permanentMembers.includes(node)) continue;
      for await (const batch of admin.inspect({ cache, values: true })) {
        for (const { key, version, entry } of batch)
          copies.set(key, [...(copies.get(key) ?? []), { node, version, tombstone: entry?.kind === 'missing' }]);
      }
    }
    return copies;
  }

  /** Polls until the condition holds or the run is stopped. Returns false only if the wait timed out. */
  async #poll(holds: () => Promise<boolean>): Promise<boolean> {
    const deadline = performance.now() + WAIT_LIMIT_MS;
    while (!this.stopSignal.aborted && !(await holds())) {
      if (performance.now() > deadline) return false;
      await sleep(POLL_MS, this.stopSignal);
    }
    return true;
  }
}

/**
 * Counts the keys that have exactly two copies of one version, and describes the keys that do not. A key that has only
 * tombstones is skipped, since tombstones are removed over time.
 */
export function tallyCopies(copies: ReadonlyMap<string, readonly HeldCopy[]>): { pairs: number; faults: string[] } {
  const live = [...copies].filter(([, held]) => held.some(({ tombstone }) => !tombstone));
  const faults = live
    .filter(([, held]) => held.length !== 2 || held[0]?.version !== held[1]?.version)
    .map(([key, held]) => `${key} (${held.map(({ node, version }) => `version ${version} at ${node}`).join(', ')})`);
  return { pairs: live.length - faults.length, faults };
}
