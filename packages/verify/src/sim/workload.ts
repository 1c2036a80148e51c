import type { Role } from '@tiercache/core';
import type { Random } from '../random.ts';
import { type Journal, SimCaller } from './caller.ts';
import type { Machine, SimIncarnation } from './world/machine.ts';
import type { World } from './world/world.ts';

export interface SimWorkloadPace {
  /** The roles of the nodes that have an application, each with the mean time between two of its actions. */
  readonly meanGapMs: Partial<Record<Role, number>>;
  /** An application that is waiting for this many calls makes no more. */
  readonly maxInFlight: number;
}

/** The applications of a run. Each acts at random times, without waiting for its earlier calls to finish. */
export abstract class SimWorkload {
  protected readonly random: Random;
  protected stopped = false;
  private readonly callers = new WeakMap<SimIncarnation, SimCaller>();
  private lastValue = 0;

  constructor(
    protected readonly world: World,
    private readonly journal: Journal,
    private readonly pace: SimWorkloadPace,
  ) {
    this.random = world.random;
  }

  start(): void {
    for (const machine of this.world.machines) {
      const gapMs = this.pace.meanGapMs[machine.plan.role];
      if (gapMs === undefined) continue;
      const next = () => {
        if (this.stopped) return;
        this.world.scheduler.after(this.random.between(0, 2 * gapMs), next);
        const caller = this.callerAt(machine);
        if (caller && caller.session.pending < this.pace.maxInFlight) caller.now(() => this.act(caller));
      };
      next();
    }
  }

  stop(): void {
    this.stopped = true;
  }

  /** Returns nothing if the machine has no application, or is down or paused. */
  callerAt(machine: Machine): SimCaller | undefined {
    const { incarnation, plan } = machine;
    if (!(plan.role in this.pace.meanGapMs) || !incarnation?.session || !incarnation.process.running) return undefined;
    const caller =
      this.callers.get(incarnation) ??
      new SimCaller(this.world, this.journal, machine, incarnation, incarnation.session);
    this.callers.set(incarnation, caller);
    return caller;
  }

  /** Makes one call, or starts one sequence of calls. */
  protected abstract act(caller: SimCaller): void;

  /** No value is written twice, so a checker can tell which write a read saw. */
  protected uniqueValue(): string {
    return `x${++this.lastValue}`;
  }
}
