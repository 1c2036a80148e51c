import {
  assert,
  type Bounds,
  type Counters,
  DEFAULT_BOUNDS,
  DEFAULT_SETTINGS,
  EMBEDDED,
  type Key,
  MISSING,
  type Mutation,
  type ScatteredRules,
  type Session,
} from '@tiercache/core';
import { Random } from '../../random.ts';
import { watchInvariants } from '../invariants.ts';
import type { MachinePlan } from '../world/plan.ts';
import { World } from '../world/world.ts';
import { isViewComplete, whyNotQuiescent } from './checkers.ts';

interface Setup {
  /** The names of the caches in the embedded store. */
  readonly caches?: readonly string[];
  readonly rules?: ScatteredRules;
  readonly bounds?: Partial<Bounds>;
}

type Call<Result> = (session: Session, done: (result: Result) => void) => void;

const L1S = ['l1-1', 'l1-2', 'l1-3'];

/** For tests: a settled cluster of three L1s with the scattered cache `carts`, in which nothing happens by chance. */
export class ScriptedCluster {
  readonly world: World;
  private lastKey = 0;

  constructor({ caches = ['default'], rules = {}, bounds }: Setup = {}) {
    const capacity = { maxBytes: 10_000 };
    const machines: MachinePlan[] = [
      { id: 'db', role: 'database', parents: [] },
      ...L1S.map((id): MachinePlan => ({ id, role: 'l1', parents: ['db'], capacity })),
      { id: 'l2-1', role: 'l2', parents: ['l1-1', 'db'], capacity },
      { id: 'client-1', role: 'client', parents: ['l2-1'], capacity },
    ];
    const plan = {
      machines,
      caches: new Map(caches.map((name) => [name, EMBEDDED])),
      scattered: { caches: new Map([['carts', rules]]), maxBytes: 2 ** 24 },
      settings: DEFAULT_SETTINGS,
      bounds: { ...DEFAULT_BOUNDS, segments: 16, ringPoints: 32, ...bounds },
      tickMs: 50,
      latencyMs: 1,
      jitter: false,
    };
    this.world = new World(plan, new Random(1));
    watchInvariants(this.world);
    for (const machine of this.world.machines) machine.start();
    this.quiesce();
  }

  /** Starts a call at a node, and returns an array to which the call's result will be added. */
  begin<Result>(at: string, call: Call<Result>): Result[] {
    const session = this.world.machine(at).incarnation?.session;
    assert(session, `${at} is running`);
    const results: Result[] = [];
    call(session, (result) => results.push(result));
    return results;
  }

  call<Result>(at: string, call: Call<Result>): Result | undefined {
    const results = this.begin(at, call);
    this.until(() => results.length > 0);
    return results[0];
  }

  write(at: string, ...mutations: Mutation[]): unknown {
    return this.call(at, (session, done) => session.write(mutations, {}, done));
  }

  /** Reads a key. Returns its value, null if it is missing, or the code of the error. */
  get(at: string, key: Key, critical = false): string | null {
    const value = this.call<string | null>(at, (session, done) =>
      session.read(key, { critical }, (result) =>
        done(result.type === 'failure' ? result.code : result.entry.data || null),
      ),
    );
    return value ?? null;
  }

  /** Returns a new key whose primary is the given L1, with the value `first` written through that L1. */
  keyAt(primary: string): Key {
    for (;;) {
      const key = `carts/k${++this.lastKey}`;
      this.write(primary, set(key, 'first'));
      if (this.world.machine(primary).scattered?.copy(key)?.primary) return key;
    }
  }

  holders(key: Key): string[] {
    return L1S.filter((id) => this.world.machine(id).scattered?.copy(key));
  }

  /** A counter, summed over the running nodes. */
  count(name: keyof Counters): number {
    return this.world.machines.reduce(
      (sum, { incarnation }) => sum + (incarnation?.core.status().counters[name] ?? 0),
      0,
    );
  }

  until(done: () => boolean): void {
    assert(
      this.world.scheduler.run(120_000, done),
      'the condition that the script waits for is met within two minutes',
    );
  }

  settle(): void {
    this.until(() => isViewComplete(this.world));
  }

  quiesce(): void {
    this.until(() => !whyNotQuiescent(this.world));
  }
}

export function set(key: Key, data: string): Mutation {
  return { key, kind: 'text', data };
}

export function remove(key: Key): Mutation {
  return { key, ...MISSING };
}
