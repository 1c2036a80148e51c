import { type ClientWrite, type Commit, cacheOf, type Entry, type Key, type Mutation, nameOf } from '@tiercache/core';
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
  private readonly orders = new Map<string, ClientWrite>();
  /** The id under which each mutation was sent. */
  private readonly ids = new Map<Mutation, string>();
  /** The version of each write that was committed. */
  private readonly applied = new Map<string, number>();
  /** For each client and key, the sequence number last applied. */
  private readonly lastSeq = new Map<string, number>();
  private readonly latest = new Map<Key, number>();
  /** No copy below this version may be served. */
  private readonly floors = new Map<Key, { version: number; because: string }>();
  /** Nor may these versions, and why. */
  private readonly forbidden = new Map<Key, Map<number, string>>();
  /** What to do one lease after the database has acknowledged a version. */
  private readonly overdue = new Map<number, (() => void)[]>();

  constructor(
    private readonly world: World,
    private readonly plan: Plan,
  ) {
    world.disk.watchers.push((commit) => this.onCommit(commit));
    world.network.taps.push((step, from, _to, message) => {
      if (step !== 'send') return;
      if (message.type === 'write') {
        this.orders.set(writeId(message), message);
        if (message.mutations[0]) this.ids.set(message.mutations[0], writeId(message));
      }
      if (message.type !== 'written' || world.machine(from).plan.role !== 'database') return;
      for (const act of this.overdue.get(message.version) ?? []) world.scheduler.after(plan.settings.leaseMs, act);
      this.overdue.delete(message.version);
    });
  }

  start(): void {
    this.probe(new Set([...this.floors.keys(), ...this.forbidden.keys()]));
    this.world.scheduler.after(this.world.vary(0, this.plan.settings.leaseMs / 4), () => this.start());
  }

  /** The write that a commit applies. A refusal has none, and nor has a removal that goes ahead of its write. */
  orderOf({ receipt }: Commit): ClientWrite | undefined {
    return receipt && !receipt.refusal ? this.orders.get(writeId(receipt)) : undefined;
  }

  /** From now on, no node may serve this value. */
  forbid(key: Key, version: number, because: string): void {
    this.forbidden.set(key, (this.forbidden.get(key) ?? new Map()).set(version, because));
    this.probe([key]);
  }

  afterLease(version: number, act: () => void): void {
    this.overdue.set(version, [...(this.overdue.get(version) ?? []), act]);
  }

  /** What callers were told of their writes must be what the store did (G1). */
  judgeOutcomes(writes: ReadonlyMap<Mutation, HistoryOp>): void {
    for (const [mutation, op] of writes) {
      if (op.outcome === 'unknown') continue;
      const version = this.applied.get(this.ids.get(mutation) ?? '');
      demand(version === op.version, () => `G1: the store has version ${version ?? 'none'} for ${JSON.stringify(op)}`);
    }
  }

  private onCommit(commit: Commit): void {
    const { changes, receipt, fill } = commit;
    const order = this.orderOf(commit);
    if (!order || !receipt) return;
    const { client, seq, version } = receipt;
    const id = writeId(receipt);
    demand(!this.applied.has(id), () => `G1: write ${seq} of ${client} was applied twice`);
    this.applied.set(id, version);
    for (const { key } of changes) {
      const last = this.lastSeq.get(`${client} ${key}`) ?? 0;
      demand(fill || last < seq, () => `G5: write ${seq} of ${client} was applied to ${key} after its write ${last}`);
      demand((this.latest.get(key) ?? 0) < version, () => `R1: the version of ${key} did not rise at ${version}`);
      this.lastSeq.set(`${client} ${key}`, seq);
      this.latest.set(key, version);
    }
    const keys = changes.map(({ key }) => key);
    if (order.critical) this.raiseFloor(keys, version, 'G3');
    else this.afterLease(version, () => this.raiseFloor(keys, version, 'G4'));
  }

  private raiseFloor(keys: readonly Key[], version: number, because: string): void {
    for (const key of keys)
      if ((this.floors.get(key)?.version ?? 0) < version) this.floors.set(key, { version, because });
    this.probe(keys);
  }

  /** A paused node counts too: it could wake at this moment. */
  private probe(keys: Iterable<Key>): void {
    for (const key of keys) {
      for (const machine of this.world.machines) {
        const { cache } = machine;
        const copy = cache?.copy(key)?.entry;
        const objection = copy && this.objectionTo(key, copy);
        if (objection)
          demand(
            !cache?.hit(cacheOf(key), nameOf(key), 0, machine.now()),
            () => `${objection}: ${machine.id} serves ${key} at v${copy.version}`,
          );
      }
    }
  }

  private objectionTo(key: Key, { kind, version }: Entry): string | undefined {
    const floor = this.floors.get(key);
    if (floor && version < floor.version) return `${floor.because} after v${floor.version}`;
    return kind === 'missing' ? undefined : this.forbidden.get(key)?.get(version);
  }
}
