import { type EndFault, SimFaults } from './faults.ts';
import type { TreeFaultKind, TreePlan } from './plan.ts';
import type { StoreCallOutcome } from './world/disk.ts';
import type { Machine } from './world/machine.ts';
import { bothDirections, type NetworkDirection } from './world/network.ts';
import type { MachinePlan } from './world/plan.ts';
import type { World } from './world/world.ts';

/** The faults of a run on a tree or a ring. They strike nodes, the links between them, and the store. */
export class TreeFaults extends SimFaults {
  readonly injected: Partial<Record<TreeFaultKind, number>> = {};
  private readonly victims: readonly Machine[];

  constructor(
    world: World,
    private readonly plan: TreePlan,
  ) {
    super(world, plan.faultGapMs);
    const spared = (machine: Machine) => !['l1', 'l2'].includes(machine.plan.role) || machine.id === 'l2-1';
    this.victims = world.machines.filter((machine) => !plan.gentle || !spared(machine));
    this.restoreDisk();
    if (world.disk.lock) world.disk.lock.idleMs = plan.settings.leaseMs * this.random.pick([0.3, 0.5, 1.5]);

    // One fault on a ring may reroute every L2, so at the full chance repeated faults would multiply without end.
    const repeatChance = plan.routing === 'ring' ? plan.repeatFaultChance / 3 : plan.repeatFaultChance;
    world.onEvent.push((machine, { type }) => {
      const moved = type === 'rerouted' || (type === 'attached' && machine.cache?.context.counters.failovers);
      if (!moved || !this.random.chance(repeatChance)) return;
      world.scheduler.after(world.vary(0, plan.settings.heartbeatMs), () => this.inject(machine));
    });
    world.network.taps.push((step, from, to, { type }) => {
      if (step !== 'send' || type === 'heartbeat' || type === 'grant' || !this.triggers(0.15)) return;
      world.scheduler.after(world.vary(0, plan.latencyMs), () => this.inject(this.eitherEnd(from, to)));
    });
  }

  protected injectOrArm(): void {
    if (this.world.disk.lock && this.random.chance(0.3)) this.inject(this.world.database);
    else if (this.random.chance(0.5)) this.inject(this.random.pick(this.victims));
    else this.armed = true;
  }

  protected override healStore(): void {
    const { lock } = this.world.disk;
    lock?.cutOff.clear();
    // The shortest idle timeout is about one heartbeat and a tick, and would depose a healthy database now and then.
    if (lock) lock.idleMs = Math.max(lock.idleMs, this.plan.settings.leaseMs / 2);
    this.restoreDisk();
  }

  private inject(victim: Machine): void {
    if (this.healed || !this.victims.includes(victim)) return;
    const kind = this.random.weighted(this.plan.faults);
    this.injected[kind] = (this.injected[kind] ?? 0) + 1;
    const end = this.faults[kind](victim);
    this.after(this.drawDurationMs([0.05, 0.5, 1.5, 3]), end);
  }

  private readonly faults: Readonly<Record<TreeFaultKind, (victim: Machine) => EndFault>> = {
    crash: (victim) => this.crash(victim),
    stop: (victim) => this.stop(victim),
    pause: (victim) => this.pause(victim),
    cut: (victim) => this.cut(this.directionsToNeighbour(victim)),
    isolate: (victim) => this.cut(this.neighbours(victim).flatMap((other) => bothDirections(victim.id, other))),
    delay: (victim) => {
      const delayMs = Math.round(this.random.between(0, this.plan.settings.suspectAfterMs));
      return this.delay(this.directionsToNeighbour(victim), delayMs);
    },
    break: (victim) => {
      this.breakLinks(victim.id, this.pickNeighbour(victim));
      return () => {};
    },
    slowDisk: () => {
      this.world.note('the store is slow');
      const slowestMs = this.plan.settings.leaseMs * this.random.pick([0.1, 0.6]);
      this.world.disk.latency = () => this.random.between(0, slowestMs);
      return () => this.restoreDisk();
    },
    cutStore: () => {
      const { database, disk } = this.world;
      this.world.note(`${database.id} is cut from the store`);
      disk.lock?.cutOff.add(database.id);
      return () => disk.lock?.cutOff.delete(database.id);
    },
    loseLock: () => {
      this.world.note(`${this.world.database.id} is about to lose the lock`);
      const { lock } = this.world.disk;
      if (lock) lock.loseAfterRenewal = true;
      return () => {};
    },
    badDisk: () => {
      this.world.note('the store is failing');
      this.world.disk.nextOutcome = () =>
        this.random.pick<StoreCallOutcome>(['ok', 'ok', 'fails', 'lost', 'applied-unknown']);
      return () => this.restoreDisk();
    },
  };

  private restoreDisk(): void {
    this.world.disk.latency = () => this.random.between(0, this.plan.latencyMs);
    this.world.disk.nextOutcome = () => 'ok';
  }

  /** The nodes with which a machine may have a link. On a ring, every L2 may have one with every L1. */
  private neighbours({ id, plan }: Machine): string[] {
    const { machines, routing } = this.plan;
    const children = machines.filter(({ parents }) => parents.includes(id));
    const hasRingLink = ({ role }: MachinePlan) =>
      role !== plan.role && [role, plan.role].every((each) => each === 'l1' || each === 'l2');
    const others = routing === 'ring' ? machines.filter(hasRingLink) : [];
    return [...new Set([...plan.parents, ...[...children, ...others].map((other) => other.id)])];
  }

  /** Favours the current parent, because that link is certain to be in use. */
  private pickNeighbour(victim: Machine): string {
    const parent = victim.cache?.pathTo('database')[1];
    return parent !== undefined && parent !== 'ring' && this.random.chance(0.5)
      ? parent
      : this.random.pick(this.neighbours(victim));
  }

  private directionsToNeighbour(victim: Machine): NetworkDirection[] {
    return this.oneOrBothDirections(victim.id, this.pickNeighbour(victim), 0.4);
  }
}
