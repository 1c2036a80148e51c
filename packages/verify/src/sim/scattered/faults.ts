import { type EndFault, SimFaults } from '../faults.ts';
import type { Tally } from '../tally.ts';
import type { Machine } from '../world/machine.ts';
import { bothDirections } from '../world/network.ts';
import type { World } from '../world/world.ts';
import { L1_FAILURES, type ScatteredFaultKind, type ScatteredPlan } from './plan.ts';

const DURATIONS_IN_LEASES = [0.05, 0.5, 2, 4];

/**
 * The faults of a run on scattered caches. Such a cache promises to survive the failure of one L1 at a time, so unless
 * the plan is `reckless`, an L1 is made to fail only when the cluster has recovered from the last failure.
 */
export class ScatteredFaults extends SimFaults {
  private readonly l1s: readonly Machine[];
  /** For each incarnation that was made to fail, the time until which it may still be expelled from the view. */
  private readonly atRiskUntil = new Map<string, number>();
  /** Runs at the next change of view. It is set from the start of a `crashInTransfer` fault until its crash. */
  private onView: (() => void) | undefined;

  constructor(
    world: World,
    private readonly plan: ScatteredPlan,
    private readonly tally: Tally,
  ) {
    super(world, plan.faultGapMs);
    this.l1s = world.machinesOf('l1');
    world.network.peerTaps.push((step, from, to, message) => {
      if (step !== 'send' || !('copies' in message) || !this.triggers(0.3)) return;
      this.after(world.vary(0, plan.latencyMs), () => this.inject(this.eitherEnd(from, to)));
    });
    world.onEvent.push((_machine, { type }) => {
      if (type === 'view') this.onView?.();
    });
  }

  protected injectOrArm(): void {
    if (this.random.chance(0.4)) this.inject(this.random.pick(this.l1s));
    else this.armed = true;
  }

  protected override crash(victim: Machine): EndFault {
    this.markAtRisk(victim, Infinity);
    return super.crash(victim);
  }

  private inject(l1: Machine): void {
    const kind = this.random.weighted(this.plan.faults);
    const isFailure = L1_FAILURES.some((name) => name === kind);
    if (isFailure && !this.mayFail()) return;
    const durationMs = this.drawDurationMs(DURATIONS_IN_LEASES);
    if (isFailure && kind !== 'crashInTransfer') this.markAtRisk(l1, kind === 'stop' ? Infinity : durationMs);
    this.tally.add(`fault scattered ${kind}`);
    this.world.note(`fault: ${kind}, at or near ${l1.id}, for ${Math.round(durationMs)} ms`);
    this.after(durationMs, this.faults[kind](l1));
  }

  private readonly faults: Readonly<Record<ScatteredFaultKind, (l1: Machine) => EndFault>> = {
    crash: (l1) => {
      const victims = this.plan.severity === 'reckless' ? [l1, this.random.pick(this.l1s)] : [l1];
      const restarts = victims.map((victim) => this.crash(victim));
      return () => {
        for (const restart of restarts) restart();
      };
    },
    stop: (l1) => this.stop(l1),
    pause: (l1) => this.pause(l1),
    cutDatabase: (l1) => this.cutBetween(l1.id, 'db'),
    isolate: (l1) => this.cut(this.world.machines.flatMap(({ id }) => bothDirections(l1.id, id))),
    crashInTransfer: (l1) => {
      const joiner = this.join();
      if (joiner) this.onView = () => this.crashSoon(this.random.pick([l1, joiner]));
      return () => {};
    },
    join: () => {
      this.join();
      return () => {};
    },
    cutPeer: (l1) => this.cutBetween(l1.id, this.random.pick(this.l1s).id),
    cutPeers: (l1) => this.cut(this.l1s.flatMap(({ id }) => bothDirections(l1.id, id))),
    delayPeer: (l1) =>
      this.delay([[l1.id, this.random.pick(this.l1s).id]], this.random.between(0, this.plan.settings.suspectAfterMs)),
    breakPeer: (l1) => {
      for (const { id } of this.l1s) this.breakLinks(l1.id, id);
      return () => {};
    },
    database: () => this.interrupt(this.world.database),
    child: () => this.interrupt(this.random.pick(this.world.machinesOf('l2', 'client'))),
    cutChild: (l1) => {
      const l2 = this.random.pick(this.world.machinesOf('l2'));
      return this.cutBetween(l2.id, this.random.pick([l1, ...this.world.machinesOf('client')]).id);
    },
  };

  /** Uses only what an operator could know: the database reports `settled`, and no member was just made to fail. */
  private mayFail(): boolean {
    if (this.plan.severity === 'reckless') return true;
    const { settled, view } = this.world.database.incarnation?.core.status() ?? {};
    const isSafe = (name: string) => (this.atRiskUntil.get(name) ?? 0) <= this.world.scheduler.now;
    return !this.onView && !!settled && !!view?.members.every((member) => isSafe(member.incarnation));
  }

  private markAtRisk({ incarnation }: Machine, durationMs: number): void {
    if (!incarnation) return;
    const until = this.world.scheduler.now + durationMs + this.plan.settings.leaseMs;
    this.atRiskUntil.set(incarnation.name, Math.max(until, this.atRiskUntil.get(incarnation.name) ?? 0));
  }

  /** Starts an L1 that is down, if there is one. */
  private join(): Machine | undefined {
    const joiner = this.l1s.find(({ incarnation }) => !incarnation);
    if (joiner) this.restart(joiner);
    return joiner;
  }

  /** Crashes an L1 within the few round trips that the state transfer after a change of view takes. */
  private crashSoon(victim: Machine): void {
    this.onView = () => {};
    this.after(this.random.between(0, this.plan.tickMs + 6 * this.plan.latencyMs), () => {
      this.onView = undefined;
      if (this.l1s.some(({ scattered }) => scattered?.tables().segmentsGathering))
        this.tally.add('crashes in transfer');
      this.after(this.drawDurationMs(DURATIONS_IN_LEASES), this.crash(victim));
    });
  }

  private interrupt(victim: Machine): EndFault {
    return this[this.random.pick(['crash', 'stop', 'pause'] as const)](victim);
  }

  private cutBetween(a: string, b: string): EndFault {
    return this.cut(this.oneOrBothDirections(a, b, 0.5));
  }
}
