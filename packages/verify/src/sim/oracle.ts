import type { Commit, Key } from '@tiercache/core';
import type { HistoryOp } from '../checker/index.ts';
import { writeId } from './caller.ts';
import type { Plan } from './plan.ts';
import { demand } from './violation.ts';
import type { World } from './world/world.ts';

/**
 * Judges with knowledge that no caller has. A history shows a stale copy only if somebody happened to read it, and a
 * write applied twice only if somebody saw both. The oracle sees the store, and reads every key at every node.
 */
export class Oracle {
  private readonly critical = new Set<string>();
  /** The version of each write that was committed. */
  private readonly applied = new Map<string, number>();
  /** For each client and key, the sequence number last applied. */
  private readonly lastSeq = new Map<string, number>();
  private readonly latest = new Map<Key, number>();
  /** No copy below this version may be served. */
  private readonly floors = new Map<Key, { version: number; because: string }>();

  constructor(
    private readonly world: World,
    private readonly plan: Plan,
  ) {
    const inFlight = new Map<number, readonly Key[]>();
    world.disk.watchers.push((commit) => {
      this.onCommit(commit);
      inFlight.set(
        commit.receipt.version,
        commit.mutations.map(({ key }) => key),
      );
    });
    world.network.taps.push((step, from, _to, message) => {
      if (step !== 'send') return;
      if (message.type === 'write' && message.critical) this.critical.add(writeId(message));
      if (message.type !== 'written' || from !== 'db') return;
      const keys = inFlight.get(message.version) ?? [];
      world.scheduler.after(plan.settings.leaseMs, () => this.raiseFloor(keys, message.version, 'G4'));
    });
  }

  start(): void {
    this.probe(this.plan.keys);
    this.world.scheduler.after(this.world.vary(0, this.plan.settings.leaseMs / 4), () => this.start());
  }

  /** What callers were told of their writes must be what the store did (G1). */
  judgeOutcomes(writes: ReadonlyMap<string, HistoryOp>): void {
    for (const [id, op] of writes) {
      if (op.outcome === 'unknown') continue;
      const version = this.applied.get(id);
      demand(version === op.version, () => `G1: the store has version ${version ?? 'none'} for ${JSON.stringify(op)}`);
    }
  }

  private onCommit({ mutations, receipt }: Commit): void {
    if (mutations.length === 0) return;
    const { client, seq, version } = receipt;
    const id = writeId(receipt);
    demand(!this.applied.has(id), () => `G1: write ${seq} of ${client} was applied twice`);
    this.applied.set(id, version);
    for (const { key } of mutations) {
      const last = this.lastSeq.get(`${client} ${key}`) ?? 0;
      demand(last < seq, () => `G5: write ${seq} of ${client} was applied to ${key} after its write ${last}`);
      demand((this.latest.get(key) ?? 0) < version, () => `R1: the version of ${key} did not rise at ${version}`);
      this.lastSeq.set(`${client} ${key}`, seq);
      this.latest.set(key, version);
    }
    const keys = mutations.map(({ key }) => key);
    if (this.critical.has(id)) this.raiseFloor(keys, version, 'G3');
  }

  private raiseFloor(keys: readonly Key[], version: number, because: string): void {
    for (const key of keys)
      if ((this.floors.get(key)?.version ?? 0) < version) this.floors.set(key, { version, because });
    this.probe(keys);
  }

  /** A paused node counts too: it could wake at this moment. */
  private probe(keys: readonly Key[]): void {
    for (const key of keys) {
      const floor = this.floors.get(key);
      if (!floor) continue;
      for (const machine of this.world.machines) {
        const { cache } = machine;
        if ((cache?.copy(key)?.entry.version ?? Infinity) >= floor.version) continue;
        const entry = cache?.hit(key, 0, machine.now());
        demand(
          !entry,
          () => `${floor.because}: ${machine.id} serves ${key} at v${entry?.version}, after v${floor.version}`,
        );
      }
    }
  }
}
