import type { Key } from '@tiercache/core';
import type { HistoryOp } from '../../checker/index.ts';
import type { Journal, KeyWrite, SimCaller } from '../caller.ts';
import { SimWorkload } from '../workload.ts';
import type { World } from '../world/world.ts';
import type { CacheName, ScatteredAction, ScatteredPlan } from './plan.ts';

/** The write of a loader's result, and when that loader began. */
export interface LoadedWrite {
  readonly op: HistoryOp;
  readonly loadStartedAt: number;
}

/** The applications of a run on scattered caches. There is one at each client, and a less busy one inside each L1. */
export class ScatteredCacheWorkload extends SimWorkload {
  readonly keys: readonly Key[];
  readonly fills: LoadedWrite[] = [];

  constructor(
    world: World,
    private readonly plan: ScatteredPlan,
    journal: Journal,
  ) {
    super(world, journal, { meanGapMs: { client: plan.actionGapMs, l1: 3 * plan.actionGapMs }, maxInFlight: 6 });
    this.keys = Object.values(plan.keys).flat();
  }

  /** A write of a unique value. */
  fresh(key: Key): KeyWrite & { readonly value: string } {
    return { key, value: this.uniqueValue() };
  }

  protected act(caller: SimCaller): void {
    this.actions[this.random.weighted(this.plan.actions)](caller);
  }

  private readonly actions: Readonly<Record<ScatteredAction, (caller: SimCaller) => void>> = {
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
      const keys = this.random.shuffled(this.plan.keys.swept).slice(0, this.random.int(2, this.plan.keys.swept.length));
      this.write(caller, ...keys.map((key) => this.fresh(key)));
    },
    clear: (caller) => {
      const ops = this.plan.keys.swept.map((key) => caller.begin({ op: 'write', key, value: null }));
      caller.session.clear('swept', this.options(), caller.recordOutcome(ops, caller.logged('clear swept')));
    },
    load: (caller) => this.load(caller, this.keyOf('swept')),
    setBrief: (caller) => this.write(caller, this.fresh(this.keyOf('brief'))),
    setLoose: (caller) => this.write(caller, this.fresh(this.keyOf('loose'))),
  };

  private compareAndSet(caller: SimCaller, key: Key): void {
    this.write(caller, { ...this.fresh(key), ifVersion: caller.seen.get(key) ?? 0 });
  }

  private write(caller: SimCaller, ...changes: KeyWrite[]): void {
    caller.write(changes, this.options());
  }

  private load(caller: SimCaller, key: Key): void {
    const log = caller.logged(`claim ${key}`);
    caller.session.requestLoadLease(key, this.options(), (lease) => {
      log(lease);
      if (lease.type !== 'load-lease') return;
      const loadStartedAt = this.world.scheduler.now;
      caller.later(this.plan.settings.leaseMs * this.random.pick([0, 0.1, 1, 7]), () => {
        if (this.stopped) return lease.abandon();
        const change = this.fresh(key);
        const op = caller.begin({ op: 'write', ...change });
        this.fills.push({ op, loadStartedAt });
        const done = caller.recordOutcome([op], caller.logged('fill', change));
        lease.fill({ key, kind: 'text', data: change.value }, this.options(), done);
      });
    });
  }

  private keyOf(cache: CacheName): Key {
    return this.random.pick(this.plan.keys[cache]);
  }

  private options(): { critical: boolean; timeoutMs: number } {
    const leases = this.plan.severity === 'gentle' ? 20 : this.random.pick([0.3, 1.5, 3, 3]);
    return { critical: this.random.chance(0.3), timeoutMs: leases * this.plan.settings.leaseMs };
  }
}
