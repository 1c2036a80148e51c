import {
  assert,
  type Bounds,
  type CacheRules,
  cacheOf,
  type Key,
  type NodeEvent,
  type Peer,
  type ScatteredOptions,
  type Settings,
} from '@tiercache/core';
import type { Random } from '../../random.ts';
import { Disk } from './disk.ts';
import { SimStoreLock } from './lock.ts';
import { type Life, Machine, type MachinePlan } from './machine.ts';
import { Network } from './network.ts';
import { Scheduler } from './scheduler.ts';

/** A cache's rules choose its store: `EMBEDDED`, `IN_MEMORY`, `READ_THROUGH` or `FOLLOWED`. Its `idle` is among the settings. */
export interface CachePlan extends CacheRules {
  /** The ids or roles of the nodes that may keep copies. Default: all. */
  readonly placement?: readonly string[] | undefined;
}

export interface WorldPlan {
  readonly machines: readonly MachinePlan[];
  readonly caches: ReadonlyMap<string, CachePlan>;
  /** With a ring, an L2's `parents` are the databases. Default: `tree`. */
  readonly routing?: 'tree' | 'ring' | undefined;
  /** The caches that live in the L1s, and not among `caches`. */
  readonly scattered?: Omit<ScatteredOptions, 'incarnation'> | undefined;
  readonly settings: Settings;
  readonly bounds: Bounds;
  readonly tickMs: number;
  /** A message's time on a link; with `jitter`, the most. */
  readonly latencyMs: number;
  /** Without it the world makes no random choice, and a script's log reads the same after unrelated changes. */
  readonly jitter: boolean;
}

/** A whole cluster of the production core in one process, on a fake network, store and clock. No node starts by itself. */
export class World {
  readonly scheduler = new Scheduler();
  readonly disk: Disk;
  readonly network: Network;
  readonly machines: readonly Machine[];
  readonly onEvent: ((machine: Machine, event: NodeEvent) => void)[] = [];
  /** Told just before each tick of a node. */
  readonly onTick: ((machine: Machine) => void)[] = [];
  /** Told when a life has ended, by a crash or a goodbye. */
  readonly onEnd: ((machine: Machine, life: Life) => void)[] = [];
  /** Writes a line about the world in the run's log, if it has one. */
  note: (text: string) => void = () => {};

  constructor(
    readonly plan: WorldPlan,
    readonly random: Random,
  ) {
    const standby = plan.machines.filter(({ role }) => role === 'database').length > 1;
    this.disk = new Disk(this.scheduler, plan.caches, standby ? new SimStoreLock(this.scheduler) : undefined);
    this.machines = plan.machines.map((machine) => new Machine(this, machine));
    this.network = new Network(
      this.scheduler,
      () => (plan.jitter ? random.between(0, plan.latencyMs) : plan.latencyMs),
      (address) => {
        const { life, silent, scattered } = this.machine(address);
        if (!life) return silent ? 'silent' : 'refused';
        return {
          process: life.process,
          accept: (link) => life.core.accept(link),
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
    const machine = this.machines.find((each) => each.id === id);
    assert(machine, `${id} is a node of the simulated cluster`);
    return machine;
  }

  readonly placement = (key: Key, { id, role }: Peer): boolean => {
    const allowed = this.plan.caches.get(cacheOf(key))?.placement;
    return !allowed || allowed.includes(id) || allowed.includes(role);
  };

  /** A number in the range; without jitter, its low end. */
  vary(low: number, high: number): number {
    return this.plan.jitter ? this.random.between(low, high) : low;
  }
}
