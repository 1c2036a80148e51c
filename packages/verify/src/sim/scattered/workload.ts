import type { Failure, Key, WriteAck } from '@tiercache/core';
import type { HistoryOp } from '../../checker/index.ts';
import type { Random } from '../../random.ts';
import { Caller, type Journal, type KeyWrite } from '../caller.ts';
import type { Life, Machine } from '../world/machine.ts';
import type { World } from '../world/world.ts';
import type { CacheName, ScatteredAction, ScatteredPlan } from './plan.ts';

const MAX_IN_FLIGHT = 6;

/** The write of a loader's result, and when that loader began. */
export interface LoadedWrite {
  readonly op: HistoryOp;
  readonly loadStartedAt: number;
}

/** Applications at the clients and, less busy, inside the L1s. None waits for its earlier calls. */
export class ScatteredWorkload {
  readonly keys: readonly Key[];
  readonly fills: LoadedWrite[] = [];
  private readonly random: Random;
  private readonly callers = new WeakMap<Life, Caller>();
  private lastValue = 0;
  private stopped = false;

  constructor(
    private readonly world: World,
    private readonly plan: ScatteredPlan,
    private readonly journal: Journal,
  ) {
    this.random = world.random;
    this.keys = Object.values(plan.keys).flat();
  }

  start(): void {
    for (const machine of this.world.machines) {
      const { role } = machine.plan;
      if (role !== 'client' && role !== 'l1') continue;
      const gapMs = this.plan.actionGapMs * (role === 'l1' ? 3 : 1);
      const act = () => {
        if (this.stopped) return;
        this.world.scheduler.after(this.random.between(0, 2 * gapMs), act);
        const caller = this.callerAt(machine);
        if (caller && caller.session.pending < MAX_IN_FLIGHT)
          this.actions[this.random.weighted(this.plan.actions)](caller);
      };
      act();
    }
  }

  stop(): void {
    this.stopped = true;
  }

  callerAt(machine: Machine): Caller | undefined {
    const { life } = machine;
    if (!life?.session || !life.process.running) return undefined;
    const caller = this.callers.get(life) ?? new Caller(this.world, this.journal, machine, life, life.session);
    this.callers.set(life, caller);
    return caller;
  }

  /** A value that was never written before. */
  fresh(key: Key): KeyWrite & { readonly value: string } {
    return { key, value: `x${++this.lastValue}` };
  }

  private readonly actions: Readonly<Record<ScatteredAction, (caller: Caller) => void>> = {
    get: (caller) => caller.read(this.random.pick(this.keys), this.options()),
    set: (caller) => this.write(caller, this.fresh(this.keyOf('carts'))),
    delete: (caller) => this.write(caller, { key: this.random.pick(this.keys), value: null }),
    raise: (caller) => this.compareAndSet(caller, this.keyOf('carts')),
    burst: (caller) => {
      const key = this.keyOf('carts');
      this.compareAndSet(caller, key);
      for (let left = this.random.int(1, 2); left > 0; left--) this.write(caller, this.fresh(key));
    },
    setMany: (caller) => {
      const keys = this.random.shuffled(this.plan.keys.swept).slice(0, this.random.int(2, 3));
      this.write(caller, ...keys.map((key) => this.fresh(key)));
    },
    clear: (caller) => {
      const ops = this.plan.keys.swept.map((key) => caller.begin({ op: 'write', key, value: null }));
      caller.session.clear('swept', this.options(), this.recordOutcome(ops, caller.logged('clear swept')));
    },
    load: (caller) => this.load(caller, this.keyOf('swept')),
    setBrief: (caller) => this.write(caller, this.fresh(this.keyOf('brief'))),
    setLoose: (caller) => this.write(caller, this.fresh(this.keyOf('loose'))),
  };

  private compareAndSet(caller: Caller, key: Key): void {
    this.write(caller, { ...this.fresh(key), ifVersion: caller.seen.get(key) ?? 0 });
  }

  private write(caller: Caller, ...changes: KeyWrite[]): void {
    caller.write(changes, this.options());
  }

  private load(caller: Caller, key: Key): void {
    const log = caller.logged(`claim ${key}`);
    caller.session.requestLoadLease(key, this.options(), (right) => {
      log(right);
      if (right.type !== 'right') return;
      const loadStartedAt = this.world.scheduler.now;
      caller.later(this.plan.settings.leaseMs * this.random.pick([0, 0.1, 1, 7]), () => {
        if (this.stopped) return right.abandon();
        const change = this.fresh(key);
        const op = caller.begin({ op: 'write', ...change });
        this.fills.push({ op, loadStartedAt });
        const done = this.recordOutcome([op], caller.logged('fill', change));
        right.fill({ key, kind: 'text', data: change.value }, this.options(), done);
      });
    });
  }

  private recordOutcome(ops: readonly HistoryOp[], log: (result: { readonly type: string }) => void) {
    return (result: WriteAck | Failure) => {
      log(result);
      if (result.type === 'failure') this.journal.failures.push(result);
      if (result.type === 'failure' && result.code === 'OUTCOME_UNKNOWN') return;
      const outcome = result.type === 'failure' ? 'failed' : 'ok';
      for (const op of ops) Object.assign(op, { end: this.world.scheduler.now, outcome });
    };
  }

  private keyOf(cache: CacheName): Key {
    return this.random.pick(this.plan.keys[cache]);
  }

  private options(): { critical: boolean; timeoutMs: number } {
    const leases = this.plan.severity === 'gentle' ? 20 : this.random.pick([0.3, 1.5, 3, 3]);
    return { critical: this.random.chance(0.3), timeoutMs: leases * this.plan.settings.leaseMs };
  }
}
