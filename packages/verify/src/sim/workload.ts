import type { Cancellable, Key } from '@tiercache/core';
import type { Random } from '../random.ts';
import { Caller, type Journal, type KeyWrite } from './caller.ts';
import type { Feature } from './features/feature.ts';
import type { TreeAction, TreePlan } from './plan.ts';
import type { Life, Machine } from './world/machine.ts';
import type { World } from './world/world.ts';

/** An application that waits for this many calls makes no more. */
const MAX_IN_FLIGHT = 8;

/** The share of the calls that go to a run's features, if it has any. */
const FEATURE_SHARE = 0.7;

/** The applications: each client makes the plan's calls at random, without waiting for the earlier ones. */
export class TreeWorkload {
  private readonly random: Random;
  private readonly callers = new WeakMap<Life, Caller>();
  private lastValue = 0;
  private stopped = false;

  constructor(
    private readonly world: World,
    private readonly plan: TreePlan,
    private readonly journal: Journal,
    private readonly features: readonly Feature[],
  ) {
    this.random = world.random;
  }

  get clients(): Machine[] {
    return this.world.machines.filter(({ plan }) => plan.role === 'client');
  }

  start(): void {
    for (const machine of this.clients) {
      const act = () => {
        if (this.stopped) return;
        this.world.scheduler.after(this.random.between(0, 2 * this.plan.actionGapMs), act);
        const caller = this.callerAt(machine);
        if (!caller || caller.session.pending >= MAX_IN_FLIGHT) return;
        if (this.features.length > 0 && this.random.chance(FEATURE_SHARE))
          return this.random.pick(this.features).act(caller);
        const operation = this.actions[this.random.weighted(this.plan.actions)](
          caller,
          this.random.pick(this.plan.keys),
        );
        if (this.rarely()) this.cancelSoon(machine, operation);
      };
      act();
    }
  }

  stop(): void {
    this.stopped = true;
  }

  /** Absent unless the machine is a client, and is running. */
  callerAt(machine: Machine): Caller | undefined {
    const { life, plan } = machine;
    if (plan.role !== 'client' || !life?.session || !life.process.running) return undefined;
    const caller = this.callers.get(life) ?? new Caller(this.world, this.journal, machine, life, life.session);
    this.callers.set(life, caller);
    return caller;
  }

  /** Never written before. Now and then it is too large for a small cache. */
  newValue(): string {
    return `x${++this.lastValue}${this.random.chance(0.05) ? '.'.repeat(60) : ''}`;
  }

  private readonly actions: Readonly<Record<TreeAction, (caller: Caller, key: Key) => Cancellable>> = {
    read: (caller, key) =>
      caller.read(key, {
        timeoutMs: this.timeout(),
        staleIfError: this.rarely(),
        minVersion: this.rarely() ? caller.seen.get(key) : 0,
      }),
    critRead: (caller, key) => caller.read(key, { critical: true, timeoutMs: this.timeout() }),
    write: (caller, key) => this.write(caller, [{ key, value: this.newValue() }]),
    delete: (caller, key) => this.write(caller, [{ key, value: null }]),
    cas: (caller, key) => this.write(caller, [{ key, value: this.newValue(), ifVersion: caller.seen.get(key) ?? 0 }]),
    writeMany: (caller) => {
      const keys = this.random.shuffled(this.plan.keys).slice(0, this.random.int(2, 3));
      return this.write(
        caller,
        keys.map((key) => ({ key, value: this.newValue() })),
      );
    },
    burst: (caller, key) => {
      this.actions[this.random.pick<TreeAction>(['write', 'cas'])](caller, key);
      return this.actions.write(caller, key);
    },
    sync: (caller) => caller.sync(this.timeout()),
  };

  private write(caller: Caller, changes: readonly KeyWrite[]): Cancellable {
    const critical = changes.some(({ key }) => this.random.chance(this.plan.criticalShare.get(key) ?? 0));
    return caller.write(changes, { critical, noWait: this.rarely(), timeoutMs: this.timeout() });
  }

  private cancelSoon({ life }: Machine, operation: Cancellable): void {
    const delayMs = this.random.between(0, 10 * this.plan.latencyMs);
    this.world.scheduler.after(delayMs, () => life?.process.deliver(() => operation.cancel()));
  }

  private rarely(): boolean {
    return !this.plan.gentle && this.random.chance(0.04);
  }

  private timeout(): number {
    return this.plan.settings.leaseMs * (this.plan.gentle ? 20 : this.random.pick([0.3, 1.5, 4, 4]));
  }
}
