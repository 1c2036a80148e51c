import type { Random } from '../../random.ts';
import type { Tally } from '../tally.ts';
import type { Machine } from '../world/machine.ts';
import { bothDirections, type NetworkDirection } from '../world/network.ts';
import type { World } from '../world/world.ts';
import { L1_FAILURES, type ScatteredFaultKind, type ScatteredPlan } from './plan.ts';

/** Starts a fault at or near an L1, and returns what ends it. */
type Injury = (l1: Machine) => () => void;

/** Injects the plan's faults until `heal`. Unless the plan is reckless, one L1 fails at a time. */
export class ScatteredFaults {
  /** Told of each L1 that wakes from a pause, before it reads its sockets. */
  onWake: (machine: Machine) => void = () => {};
  private readonly random: Random;
  private readonly l1s: readonly Machine[];
  /** For each life that was made to fail, until when that may still cost it its place. */
  private readonly ailing = new Map<string, number>();
  /** Faults that wait for the next parcel, and for the next view. */
  private ambush: ((l1: Machine) => void) | undefined;
  private onJoined: (() => void) | undefined;
  private healed = false;

  constructor(
    private readonly world: World,
    private readonly plan: ScatteredPlan,
    private readonly tally: Tally,
  ) {
    this.random = world.random;
    this.l1s = this.machinesOf('l1');
    world.network.peerTaps.push((step, from, to, message) => {
      const { ambush } = this;
      if (!ambush || step !== 'send' || !('items' in message) || !this.random.chance(0.3)) return;
      this.ambush = undefined;
      this.after(world.vary(0, plan.latencyMs), () => ambush(world.machine(this.random.pick([from, to]))));
    });
    world.onEvent.push((_machine, { type }) => {
      if (type === 'view') this.onJoined?.();
    });
  }

  start(): void {
    this.after(this.random.between(0, 2 * this.plan.faultGapMs), () => {
      if (this.random.chance(0.4)) this.inject(this.random.pick(this.l1s));
      else this.ambush = (l1) => this.inject(l1);
      this.start();
    });
  }

  heal(): void {
    const { world } = this;
    this.healed = true;
    world.note('all faults heal');
    world.network.restoreAll();
    for (const machine of world.machines) {
      machine.resume();
      machine.start();
    }
    world.onEnd.push((machine) => machine.start());
  }

  private inject(l1: Machine): void {
    const fault = this.random.weighted(this.plan.faults);
    const isFailure = L1_FAILURES.some((name) => name === fault);
    if (isFailure && !this.mayFail()) return;
    const lastingMs = this.lasting();
    if (isFailure && fault !== 'crashInTransfer') this.afflict(l1, fault === 'stop' ? Infinity : lastingMs);
    this.tally.add(`fault scattered ${fault}`);
    this.world.note(`fault: ${fault}, at or near ${l1.id}, for ${Math.round(lastingMs)} ms`);
    this.after(lastingMs, this.injuries[fault](l1));
  }

  private readonly injuries: Readonly<Record<ScatteredFaultKind, Injury>> = {
    crash: (l1) => {
      const victims = this.plan.severity === 'reckless' ? [l1, this.random.pick(this.l1s)] : [l1];
      const restarts = victims.map((victim) => this.crash(victim));
      return () => {
        for (const restart of restarts) restart();
      };
    },
    stop: (l1) => this.stop(l1),
    pause: (l1) => this.pause(l1),
    cutDatabase: (l1) => this.cut(this.someWays(l1.id, 'db')),
    isolate: (l1) => this.cut(this.world.machines.flatMap(({ id }) => bothDirections(l1.id, id))),
    crashInTransfer: (l1) => {
      const joiner = this.join();
      if (joiner) this.onJoined = () => this.crashSoon(this.random.pick([l1, joiner]));
      return () => {};
    },
    join: () => {
      this.join();
      return () => {};
    },
    cutPeer: (l1) => this.cut(this.someWays(l1.id, this.random.pick(this.l1s).id)),
    cutPeers: (l1) => this.cut(this.l1s.flatMap(({ id }) => bothDirections(l1.id, id))),
    delayPeer: (l1) => {
      const path = this.world.network.path(l1.id, this.random.pick(this.l1s).id);
      path.delayMs = this.random.between(0, this.plan.settings.suspectAfterMs);
      return () => path.restore();
    },
    breakPeer: (l1) => {
      for (const { id } of this.l1s) this.world.network.break(l1.id, id, () => this.random.chance(0.7));
      return () => {};
    },
    database: () => this.upset(this.world.database),
    child: () => this.upset(this.random.pick([...this.machinesOf('l2'), ...this.machinesOf('client')])),
    cutChild: (l1) => {
      const l2 = this.random.pick(this.machinesOf('l2'));
      return this.cut(this.someWays(l2.id, this.random.pick([l1, ...this.machinesOf('client')]).id));
    },
  };

  /** As an operator would judge it: the database says `settled`, and no member is known to be in trouble. */
  private mayFail(): boolean {
    if (this.plan.severity === 'reckless') return true;
    const { settled, view } = this.world.database.life?.core.status() ?? {};
    const isWell = (life: string) => (this.ailing.get(life) ?? 0) <= this.world.scheduler.now;
    return !this.onJoined && !!settled && !!view?.members.every(({ incarnation }) => isWell(incarnation));
  }

  private afflict({ life }: Machine, lastingMs: number): void {
    if (!life) return;
    const until = this.world.scheduler.now + lastingMs + this.plan.settings.leaseMs;
    this.ailing.set(life.name, Math.max(until, this.ailing.get(life.name) ?? 0));
  }

  private join(): Machine | undefined {
    const joiner = this.l1s.find(({ life }) => !life);
    if (joiner) this.world.note(`${joiner.id} starts`);
    joiner?.start();
    return joiner;
  }

  private crashSoon(victim: Machine): void {
    this.onJoined = () => {};
    this.after(this.random.between(0, this.plan.tickMs + 6 * this.plan.latencyMs), () => {
      this.onJoined = undefined;
      if (this.l1s.some(({ scattered }) => scattered?.tables().segmentsGathering))
        this.tally.add('crashes in transfer');
      this.after(this.lasting(), this.crash(victim));
    });
  }

  private upset(victim: Machine): () => void {
    return this[this.random.pick(['crash', 'stop', 'pause'] as const)](victim);
  }

  private crash(victim: Machine): () => void {
    const silently = this.random.chance(0.5);
    this.world.note(`${victim.id} crashes${silently ? ' silently' : ''}`);
    this.afflict(victim, Infinity);
    victim.crash(silently);
    return () => victim.start();
  }

  private stop(victim: Machine): () => void {
    this.world.note(`${victim.id} is told to stop`);
    victim.stop();
    return () => victim.start();
  }

  private pause(victim: Machine): () => void {
    this.world.note(`${victim.id} pauses`);
    victim.pause();
    return () => {
      this.world.note(`${victim.id} wakes`);
      victim.resume();
      if (victim.scattered) this.onWake(victim);
    };
  }

  private cut(ways: readonly NetworkDirection[]): () => void {
    this.world.note(`cut: ${ways.map((way) => way.join(' > ')).join(', ')}`);
    const paths = ways.map(([from, to]) => this.world.network.path(from, to));
    for (const path of paths) path.cut = true;
    return () => {
      for (const path of paths) path.restore();
    };
  }

  private someWays(a: string, b: string): NetworkDirection[] {
    return this.random.chance(0.5) ? bothDirections(a, b) : [this.random.pick(bothDirections(a, b))];
  }

  private lasting(): number {
    return this.plan.settings.leaseMs * this.random.pick([0.05, 0.5, 2, 4]) * this.random.between(0.5, 1);
  }

  private after(delayMs: number, step: () => void): void {
    this.world.scheduler.after(delayMs, () => this.healed || step());
  }

  private machinesOf(role: string): Machine[] {
    return this.world.machines.filter(({ plan }) => plan.role === role);
  }
}
