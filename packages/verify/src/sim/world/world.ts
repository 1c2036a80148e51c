import { cacheOf, type Key, type NodeEvent, type Peer, type Role } from '@tiercache/core';
import type { Random } from '../../random.ts';
import { Disk } from './disk.ts';
import { SimStoreLock } from './lock.ts';
import { Machine, type MachineEnvironment, type SimIncarnation } from './machine.ts';
import { Network } from './network.ts';
import type { WorldPlan } from './plan.ts';
import { Scheduler } from './scheduler.ts';

/**
 * A whole cluster of the production core in one process, on a simulated network, store and clock. Random seeds,
 * transcripts and the scale model all run on it. The world starts no node and injects no fault by itself.
 */
export class World implements MachineEnvironment {
  readonly scheduler = new Scheduler();
  readonly disk: Disk;
  readonly network: Network;
  readonly machines: readonly Machine[];
  private readonly machinesById: ReadonlyMap<string, Machine>;
  readonly onEvent: ((machine: Machine, event: NodeEvent) => void)[] = [];
  /** Called just before each tick of a node. */
  readonly onTick: ((machine: Machine) => void)[] = [];
  /** Called after each step that a node has run: a message, a tick, an answer from the store or an application's call. */
  readonly onStep: ((incarnation: SimIncarnation) => void)[] = [];
  /** Called when an incarnation has ended, by a crash or a clean shutdown. */
  readonly onEnd: ((machine: Machine, incarnation: SimIncarnation) => void)[] = [];
  /** Writes a line about the world in the run's log, if it has one. */
  note: (text: string) => void = () => {};

  constructor(
    readonly plan: WorldPlan,
    readonly random: Random,
  ) {
    const standby = plan.machines.filter(({ role }) => role === 'database').length > 1;
    this.disk = new Disk(
      this.scheduler,
      plan.caches,
      standby ? new SimStoreLock(this.scheduler) : undefined,
      plan.storedIndex ?? false,
    );
    this.machines = plan.machines.map((machine) => new Machine(this, machine));
    this.machinesById = new Map(this.machines.map((machine) => [machine.id, machine]));
    this.network = new Network(
      this.scheduler,
      () => (plan.jitter ? random.between(0, plan.latencyMs) : plan.latencyMs),
      (address) => {
        const { incarnation, silent, scattered } = this.machine(address);
        if (!incarnation) return silent ? 'silent' : 'refused';
        return {
          process: incarnation.process,
          accept: (link) => incarnation.core.accept(link),
          acceptPeer: scattered && ((link) => scattered.accept(link)),
        };
      },
    );
  }

  /** The database machine that opened the store last. */
  get database(): Machine {
    return this.machine(this.disk.owner?.id ?? 'db');
  }

  machine(id: string): Machine {
    const machine = this.machinesById.get(id);
    if (!machine) throw new Error(`${id} is not a node of the simulated cluster`);
    return machine;
  }

  machinesOf(...roles: Role[]): Machine[] {
    return this.machines.filter(({ plan }) => roles.includes(plan.role));
  }

  readonly placement = (key: Key, { id, role }: Peer): boolean => {
    const allowed = this.plan.caches.get(cacheOf(key))?.placement;
    return !allowed || allowed.includes(id) || allowed.includes(role);
  };

  /** A random number in the range or, if the plan has no jitter, the range's low end. */
  vary(low: number, high: number): number {
    return this.plan.jitter ? this.random.between(low, high) : low;
  }
}
