import type { Random } from '../random.ts';
import type { TreeFaultKind, TreePlan } from './plan.ts';
import type { StoreCallOutcome } from './world/disk.ts';
import type { Machine, MachinePlan } from './world/machine.ts';
import { bothDirections, type NetworkDirection } from './world/network.ts';
import type { World } from './world/world.ts';

/** Starts a fault at a node, and returns what ends it. */
type Injury = (victim: Machine) => () => void;

/** Injects the plan's faults at random, each for a while, until `heal`. */
export class TreeFaults {
  readonly injected: Partial<Record<TreeFaultKind, number>> = {};
  /** Told of each node that wakes from a pause, before it reads its sockets. */
  onWake: (machine: Machine) => void = () => {};
  private readonly random: Random;
  private readonly victims: readonly Machine[];
  private healed = false;
  /** A fault that waits for the next message of an operation, since that is where the narrow windows are. */
  private ambush: ((from: string, to: string) => void) | undefined;

  constructor(
    private readonly world: World,
    private readonly plan: TreePlan,
  ) {
    this.random = world.random;
    const spared = (machine: Machine) => !['l1', 'l2'].includes(machine.plan.role) || machine.id === 'l2-1';
    this.victims = world.machines.filter((machine) => !plan.gentle || !spared(machine));
    this.mendDisk();
    if (world.disk.lock) world.disk.lock.idleMs = plan.settings.leaseMs * this.random.pick([0.3, 0.5, 1.5]);
    world.onEvent.push((machine, { type }) => {
      const moved = type === 'rerouted' || (type === 'attached' && machine.cache?.context.counters.failovers);
      // Each fault on a ring may reroute every L2, so relapses would multiply without end.
      if (!moved || !this.random.chance(plan.routing === 'ring' ? plan.repeatFaultChance / 3 : plan.repeatFaultChance))
        return;
      world.scheduler.after(world.vary(0, plan.settings.heartbeatMs), () => this.inject(machine));
    });
    const onSend = (from: string, to: string) => {
      const { ambush } = this;
      if (!ambush || !this.random.chance(0.15)) return;
      this.ambush = undefined;
      world.scheduler.after(world.vary(0, plan.latencyMs), () => ambush(from, to));
    };
    world.network.taps.push((step, from, to, { type }) => {
      if (step === 'send' && type !== 'heartbeat' && type !== 'grant') onSend(from, to);
    });
    world.network.peerTaps.push((step, from, to, message) => {
      if (step === 'send' && 'items' in message) onSend(from, to);
    });
  }

  start(): void {
    this.world.scheduler.after(this.random.between(0, 2 * this.plan.faultGapMs), () => {
      if (this.healed) return;
      if (this.world.disk.lock && this.random.chance(0.3)) this.inject(this.world.database);
      else if (this.random.chance(0.5)) this.inject(this.random.pick(this.victims));
      else this.ambush = (from, to) => this.inject(this.world.machine(this.random.pick([from, to])));
      this.start();
    });
  }

  heal(): void {
    this.healed = true;
    this.note('all faults heal');
    this.world.network.restoreAll();
    const { lock } = this.world.disk;
    lock?.cutOff.clear();
    // The shortest patience is about one heartbeat and a tick, and would depose a healthy database now and then.
    if (lock) lock.idleMs = Math.max(lock.idleMs, this.plan.settings.leaseMs / 2);
    this.mendDisk();
    for (const machine of this.world.machines) {
      machine.resume();
      machine.start();
    }
    // A node that was in the middle of its goodbye.
    this.world.onEnd.push((machine) => machine.start());
  }

  private inject(victim: Machine): void {
    if (this.healed || !this.victims.includes(victim)) return;
    const fault = this.random.weighted(this.plan.faults);
    this.injected[fault] = (this.injected[fault] ?? 0) + 1;
    const end = this.injuries[fault](victim);
    const lastingMs = this.plan.settings.leaseMs * this.random.pick([0.05, 0.5, 1.5, 3]) * this.random.between(0.5, 1);
    this.world.scheduler.after(lastingMs, () => this.healed || end());
  }

  private readonly injuries: Readonly<Record<TreeFaultKind, Injury>> = {
    crash: (victim) => {
      const silently = this.random.chance(0.5);
      this.note(`${victim.id} crashes${silently ? ' silently' : ''}`);
      victim.crash(silently);
      return () => this.restart(victim);
    },
    stop: (victim) => {
      this.note(`${victim.id} is told to stop`);
      victim.stop();
      return () => this.restart(victim);
    },
    pause: (victim) => {
      this.note(`${victim.id} pauses`);
      victim.pause();
      return () => {
        this.note(`${victim.id} wakes`);
        victim.resume();
        this.onWake(victim);
      };
    },
    cut: (victim) => this.disturb(this.someWays(victim, this.neighbour(victim)), undefined),
    isolate: (victim) =>
      this.disturb(
        this.neighbours(victim).flatMap((other) => bothDirections(victim.id, other)),
        undefined,
      ),
    delay: (victim) => {
      const delayMs = Math.round(this.random.between(0, this.plan.settings.suspectAfterMs));
      return this.disturb(this.someWays(victim, this.neighbour(victim)), delayMs);
    },
    break: (victim) => {
      const other = this.neighbour(victim);
      this.note(`the links between ${victim.id} and ${other} break`);
      this.world.network.break(victim.id, other, () => this.random.chance(0.7));
      return () => {};
    },
    slowDisk: () => {
      this.note('the store is slow');
      const slowestMs = this.plan.settings.leaseMs * this.random.pick([0.1, 0.6]);
      this.world.disk.latency = () => this.random.between(0, slowestMs);
      return () => this.mendDisk();
    },
    cutStore: () => {
      const { database, disk } = this.world;
      this.note(`${database.id} is cut from the store`);
      disk.lock?.cutOff.add(database.id);
      return () => disk.lock?.cutOff.delete(database.id);
    },
    loseLock: () => {
      this.note(`${this.world.database.id} is about to lose the lock`);
      const { lock } = this.world.disk;
      if (lock) lock.loseAfterRenewal = true;
      return () => {};
    },
    badDisk: () => {
      this.note('the store is failing');
      this.world.disk.fate = () => this.random.pick<StoreCallOutcome>(['ok', 'ok', 'fails', 'lost', 'applied-unknown']);
      return () => this.mendDisk();
    },
  };

  private note(text: string): void {
    this.world.note(text);
  }

  private restart(victim: Machine): void {
    if (!victim.life) this.note(`${victim.id} starts`);
    victim.start();
  }

  /** Cuts each way, or delays it. */
  private disturb(ways: readonly NetworkDirection[], delayMs: number | undefined): () => void {
    const names = ways.map((way) => way.join(' > ')).join(', ');
    const paths = ways.map(([from, to]) => this.world.network.path(from, to));
    this.note(`${delayMs === undefined ? 'cut' : `delayed by ${delayMs} ms`}: ${names}`);
    for (const path of paths) Object.assign(path, delayMs === undefined ? { cut: true } : { delayMs });
    return () => {
      this.note(`restored: ${names}`);
      for (const path of paths) path.restore();
    };
  }

  private mendDisk(): void {
    this.world.disk.latency = () => this.random.between(0, this.plan.latencyMs);
    this.world.disk.fate = () => 'ok';
  }

  private neighbours({ id, plan }: Machine): string[] {
    const children = this.world.machines.filter((other) => other.plan.parents.includes(id));
    const { routing, scattered } = this.plan;
    const meets = ({ role }: MachinePlan) =>
      role === plan.role
        ? role === 'l1' && scattered
        : [role, plan.role].every((each) => each === 'l1' || each === 'l2');
    const others =
      routing === 'ring' || scattered ? this.plan.machines.filter((other) => other.id !== id && meets(other)) : [];
    return [...new Set([...plan.parents, ...[...children, ...others].map((other) => other.id)])];
  }

  private neighbour(victim: Machine): string {
    const parent = victim.cache?.pathTo('database')[1];
    return parent !== undefined && parent !== 'ring' && this.random.chance(0.5)
      ? parent
      : this.random.pick(this.neighbours(victim));
  }

  private someWays(victim: Machine, other: string): NetworkDirection[] {
    const ways = bothDirections(victim.id, other);
    return this.random.chance(0.4) ? ways : [this.random.pick(ways)];
  }
}
