import type { Random } from '../random.ts';
import type { Machine } from './world/machine.ts';
import { bothDirections, type NetworkDirection } from './world/network.ts';
import type { World } from './world/world.ts';

/** Ends a fault that was started. */
export type EndFault = () => void;

/**
 * Injects faults at random, each for a while, until `heal` is called. This class holds the faults themselves, and a
 * subclass chooses which one strikes where.
 *
 * A fault at a random moment seldom hits a protocol's narrow windows, which open while a message is in flight. A
 * subclass can therefore arm a fault, which then waits for a message to be sent.
 */
export abstract class SimFaults {
  /** Called for each node that wakes from a pause, before the node reads its sockets. */
  onWake: (machine: Machine) => void = () => {};
  protected readonly random: Random;
  protected healed = false;
  /** Whether a fault is waiting for a message. */
  protected armed = false;

  constructor(
    protected readonly world: World,
    private readonly meanGapMs: number,
  ) {
    this.random = world.random;
  }

  start(): void {
    this.after(this.random.between(0, 2 * this.meanGapMs), () => {
      this.injectOrArm();
      this.start();
    });
  }

  /** Ends every fault, and starts every node that is down. */
  heal(): void {
    const { world } = this;
    this.healed = true;
    world.note('all faults heal');
    world.network.restoreAll();
    this.healStore();
    for (const machine of world.machines) {
      machine.resume();
      machine.start();
    }
    // A node that is still shutting down can be started only when it has finished.
    world.onEnd.push((machine) => machine.start());
  }

  /** Injects the next fault now, or sets `armed`. */
  protected abstract injectOrArm(): void;

  protected healStore(): void {}

  /** Decides whether the message that is being sent triggers the armed fault, and if so disarms it. */
  protected triggers(chance: number): boolean {
    if (!this.armed || !this.random.chance(chance)) return false;
    this.armed = false;
    return true;
  }

  protected eitherEnd(from: string, to: string): Machine {
    return this.world.machine(this.random.pick([from, to]));
  }

  protected crash(victim: Machine): EndFault {
    const silently = this.random.chance(0.5);
    this.world.note(`${victim.id} crashes${silently ? ' silently' : ''}`);
    victim.crash(silently);
    return () => this.restart(victim);
  }

  protected stop(victim: Machine): EndFault {
    this.world.note(`${victim.id} is told to stop`);
    victim.stop();
    return () => this.restart(victim);
  }

  protected pause(victim: Machine): EndFault {
    this.world.note(`${victim.id} pauses`);
    victim.pause();
    return () => {
      this.world.note(`${victim.id} wakes`);
      victim.resume();
      this.onWake(victim);
    };
  }

  protected restart(machine: Machine): void {
    if (!machine.incarnation) this.world.note(`${machine.id} starts`);
    machine.start();
  }

  protected cut(directions: readonly NetworkDirection[]): EndFault {
    return this.disturb(directions, 'cut', { cut: true });
  }

  protected delay(directions: readonly NetworkDirection[], delayMs: number): EndFault {
    return this.disturb(directions, `delayed by ${Math.round(delayMs)} ms`, { delayMs });
  }

  /** Breaks the links between two nodes. An end that is not told is left with a half-open link. */
  protected breakLinks(a: string, b: string): void {
    this.world.note(`the links between ${a} and ${b} break`);
    this.world.network.break(a, b, () => this.random.chance(0.7));
  }

  protected oneOrBothDirections(a: string, b: string, chanceOfBoth: number): NetworkDirection[] {
    const both = bothDirections(a, b);
    return this.random.chance(chanceOfBoth) ? both : [this.random.pick(both)];
  }

  /** How long a fault lasts: from half to all of one of these numbers of leases. */
  protected drawDurationMs(leases: readonly number[]): number {
    return this.world.plan.settings.leaseMs * this.random.pick(leases) * this.random.between(0.5, 1);
  }

  /** Schedules a step, which is skipped if the cluster has healed by then. */
  protected after(delayMs: number, step: () => void): void {
    this.world.scheduler.after(delayMs, () => this.healed || step());
  }

  private disturb(
    directions: readonly NetworkDirection[],
    description: string,
    change: { cut: true } | { delayMs: number },
  ): EndFault {
    const names = directions.map((direction) => direction.join(' > ')).join(', ');
    const paths = directions.map(([from, to]) => this.world.network.path(from, to));
    this.world.note(`${description}: ${names}`);
    for (const path of paths) Object.assign(path, change);
    return () => {
      this.world.note(`restored: ${names}`);
      for (const path of paths) path.restore();
    };
  }
}
