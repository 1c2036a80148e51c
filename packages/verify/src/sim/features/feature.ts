import type { Key, Mutation } from '@tiercache/core';
import type { Random } from '../../random.ts';
import type { SimCaller } from '../caller.ts';
import type { Oracle } from '../oracle.ts';
import type { TreePlan } from '../plan.ts';
import type { Tally } from '../tally.ts';
import type { World } from '../world/world.ts';

export interface FeatureContext {
  readonly world: World;
  readonly plan: TreePlan;
  readonly oracle: Oracle;
  readonly tally: Tally;
}

/** A workload that a seed may mix in. It uses caches of its own, and checks what happens to them. */
export abstract class Feature {
  protected readonly world: World;
  protected readonly plan: TreePlan;
  protected readonly oracle: Oracle;
  protected readonly tally: Tally;
  protected readonly random: Random;
  protected readonly leaseMs: number;
  private lastValue = 0;
  private readonly hung: (() => void)[] = [];

  constructor({ world, plan, oracle, tally }: FeatureContext) {
    this.world = world;
    this.plan = plan;
    this.oracle = oracle;
    this.tally = tally;
    this.random = world.random;
    this.leaseMs = plan.settings.leaseMs;
  }

  /** Makes one call, or starts one sequence of calls. */
  abstract act(caller: SimCaller): void;

  /**
   * Describes what keeps the feature from being quiescent in the healed cluster. The run waits for that to go away, and
   * fails if it does not.
   */
  whyNotQuiescent(): string | undefined {
    return undefined;
  }

  /**
   * Ends whatever would otherwise go on for ever, such as a hung loader. It is called once every call has finished and
   * the feature is quiescent.
   */
  close(): void {
    for (const wake of this.hung) wake();
  }

  /** Makes the final checks, with the cluster quiescent. */
  checkAtEnd(): void {}

  /** Simulates a hung application: the step is put off until `close`, so the cluster must first recover without it. */
  protected hang(caller: SimCaller, step: () => void): void {
    this.hung.push(() => caller.later(0, step));
  }

  /** Whether the database still waits for a loader, or for a prepared transaction. */
  protected get hasReservations(): boolean {
    return !!this.world.database.incarnation?.core.status().tables.holds;
  }

  protected timeout(): { timeoutMs: number } {
    return { timeoutMs: this.leaseMs * this.random.pick([0.3, 1.5, 4, 4]) };
  }

  /** A mutation with a value that was never written before. */
  protected fresh(key: Key, prefix = ''): Mutation {
    return { key, kind: 'text', data: `${prefix}#${++this.lastValue}` };
  }

  protected read(caller: SimCaller, key: Key): void {
    const options = { critical: this.random.chance(0.05), ...this.timeout() };
    caller.session.read(key, options, caller.logged(`read ${key}`));
  }
}
