import { type CacheHost, CacheNode, type Capacity, Database, type Role, ScatteredNode, Session } from '@tiercache/core';
import type { SimStoreLock } from './lock.ts';
import { SimProcess } from './process.ts';
import { routingOptionsOf } from './routing.ts';
import type { World } from './world.ts';

export interface MachinePlan {
  readonly id: string;
  readonly role: Role;
  /** Ids, home first. */
  readonly parents: readonly string[];
  readonly capacity?: Capacity | undefined;
  /** Of an L1, on the ring. Default: 1. */
  readonly weight?: number;
  /** Its `lease` setting, as a share of the cluster's, for each start in turn. Default: always 1. */
  readonly leaseShares?: readonly number[];
  /** Its clock's milliseconds in one real millisecond. Default: 1. */
  readonly clockRate?: number;
  /** What its clock reads when the world begins. Default: 0. */
  readonly clockStart?: number;
}

/** A node of the production core, with the process that it runs in. */
export interface Life {
  readonly process: SimProcess;
  readonly core: CacheNode | Database;
  /** Absent in the database. */
  readonly session: Session | undefined;
  /** The id and the number of the start, such as `client-1#2`. */
  readonly name: string;
}

/** A place where one node runs, life after life, on a clock of its own. */
export class Machine {
  readonly id: string;
  /** Absent while the node is down. */
  life: Life | undefined;
  /** Whether connections to it hang while it is down, rather than being refused. */
  silent = false;
  private starts = 0;
  private leaving = false;
  /** Present while a database waits for the lock. It has no life until then. */
  private standbyToken: object | undefined;

  constructor(
    private readonly world: World,
    readonly plan: MachinePlan,
  ) {
    this.id = plan.id;
  }

  get cache(): CacheNode | undefined {
    return this.life?.core instanceof CacheNode ? this.life.core : undefined;
  }

  /** Present in a running L1 of a world with scattered caches. */
  get scattered(): ScatteredNode | undefined {
    const layer = this.cache?.router.scattered;
    return layer instanceof ScatteredNode ? layer : undefined;
  }

  now(): number {
    return (this.plan.clockStart ?? 0) + this.world.scheduler.now * (this.plan.clockRate ?? 1);
  }

  /** Does nothing if the node is up. */
  start(): void {
    if (this.life || this.standbyToken) return;
    const { lock } = this.world.disk;
    if (lock && this.plan.role === 'database') this.standBy(lock);
    else this.boot();
  }

  /** As SIGKILL does, or with `silently`, as the loss of the machine does. */
  crash(silently = false): void {
    const { random, plan } = this.world;
    this.end(silently, () => (plan.jitter ? random.int(0, 3) : Infinity));
  }

  /** As SIGTERM does: a clean goodbye. */
  stop(): void {
    const { life } = this;
    if (!life || this.leaving) return;
    this.leaving = true;
    life.process.deliver(() => {
      life.session?.close();
      life.core.leave(() => this.world.scheduler.after(0, () => this.life === life && this.end(false, () => Infinity)));
    });
  }

  pause(): void {
    if (this.life) this.life.process.paused = true;
  }

  resume(): void {
    this.life?.process.resume(this.world.vary(0, this.world.plan.tickMs));
  }

  private standBy(lock: SimStoreLock): void {
    const standbyToken = {};
    this.standbyToken = standbyToken;
    this.silent = false;
    const attempt = () => {
      if (this.standbyToken !== standbyToken || !lock.free || lock.cutOff.has(this.id)) return;
      this.standbyToken = undefined;
      this.world.note(`${this.id} takes the lock`);
      this.boot();
    };
    const poll = () => {
      attempt();
      if (this.standbyToken !== standbyToken) return;
      lock.waiters.add(attempt);
      this.world.scheduler.after(this.world.plan.settings.heartbeatMs * this.world.vary(0.5, 1), poll);
    };
    poll();
  }

  /** The host of a deposed database ends its life and stands by again, but safety must not depend on how soon. */
  private retire(process: SimProcess): void {
    const { world } = this;
    world.scheduler.after(world.plan.settings.leaseMs * (2 - world.vary(0, 2)), () =>
      process.deliver(() => {
        this.crash();
        this.start();
      }),
    );
  }

  private boot(): void {
    const life = this.newIncarnation(new SimProcess(this.id, this.world.scheduler), `${this.id}#${++this.starts}`);
    this.life = life;
    this.leaving = false;
    const tick = () => {
      if (!life.process.alive) return;
      this.world.scheduler.after(this.world.plan.tickMs, tick);
      if (life.process.paused) return;
      for (const listener of this.world.onTick) listener(this);
      life.core.tick();
      life.session?.tick();
    };
    this.world.scheduler.after(this.world.vary(0, this.world.plan.tickMs), tick);
  }

  private end(silently: boolean, surviving: () => number): void {
    const { life, world } = this;
    this.standbyToken = undefined;
    if (!life) return;
    life.process.alive = false;
    this.life = undefined;
    this.silent = silently;
    world.network.disconnect(life.process, silently, surviving);
    if (life.process === world.disk.owner) {
      world.disk.crash(() => world.vary(0, 1) > 0.5);
      if (!silently) world.disk.lock?.release();
    }
    for (const listener of world.onEnd) listener(this, life);
  }

  private newIncarnation(process: SimProcess, name: string): Life {
    const { world, id } = this;
    const { role, parents, capacity, leaseShares = [] } = this.plan;
    const { bounds, caches } = world.plan;
    // A client learns of placement only from its parent's replies.
    const placement = role === 'client' ? undefined : world.placement;
    const leaseMs = world.plan.settings.leaseMs * (leaseShares[this.starts % leaseShares.length] ?? 1);
    const settings = { ...world.plan.settings, leaseMs };
    const host: CacheHost = {
      now: () => this.now(),
      random: () => world.vary(0, 1),
      report: (event) => {
        for (const listener of world.onEvent) listener(this, event);
      },
      dial: (address, handler) => world.network.dial(process, address, handler),
    };
    if (role === 'database') {
      // A standby has the same time of day, whatever its monotonic clock reads.
      const scattered = world.plan.scattered && [...world.plan.scattered.caches.keys()];
      const options = { id, caches, scattered, wallClockMs: world.machine('db').now(), settings, bounds, placement };
      const storage = world.disk.openFor(process, () => this.retire(process));
      const core = new Database(options, host, storage, world.disk.recover());
      return { process, core, session: undefined, name };
    }
    const routing = routingOptionsOf(world, this.plan, process, name);
    const core = new CacheNode({ id, role, parents, capacity, settings, bounds, placement, routing }, host);
    return { process, core, session: new Session(core, name, host), name };
  }
}
