/** Operations on a scattered cache. Every one enters the history as critical, so all must be linearizable (R22). */
import type { Cache, WriteOptions } from '@tiercache/client';
import { keyOf } from '@tiercache/core';
import { decodeValue } from '@tiercache/transport/values';
import type { Random } from '../../random.ts';
import { answered } from '../audit.ts';
import type { CallResult, Invocation } from '../recorder.ts';
import type { App, ChaosWorkload, RemoteApp, WorkloadContext } from './workload.ts';

export const SCATTERED_CACHE = 'scattered';

const keysOf = (family: string, length: number) => Array.from({ length }, (_, i) => `${family}-${i}`);

const CARTS = keysOf('cart', 200);
const COUNTERS = keysOf('counter', 8);
/**
 * These keys are written by `setMany`, whose single version is not the version of each key. They are therefore checked
 * by their values alone.
 */
const BATCHED = keysOf('batched', 64);
/**
 * These keys are written once, at the start. They give each state transfer work to do, and since nothing rewrites them,
 * they survive failures only if the transfers work.
 */
const BALLAST = keysOf('ballast', 5000);
const BALLAST_PER_CALL = 500;

interface Count {
  readonly count: number;
  /** Makes each value unique. */
  readonly by: string;
}

export class ScatteredWorkload implements ChaosWorkload {
  readonly weight = 50;
  readonly caches = { [SCATTERED_CACHE]: { store: 'scattered' } } as const;
  #values = 0;

  constructor(private readonly context: WorkloadContext) {
    context.audit.count('increments', 0);
    context.audit.count('ballast keys', 0);
  }

  async prepare(app: App): Promise<void> {
    for (const keys of ballastBatches()) await cacheOf(app).setMany(new Map(keys.map((key) => [key, ballastOf(key)])));
  }

  step(app: App, random: Random): Promise<boolean> {
    const cart = pickCart(random);
    // The default timeout outlasts every fault, and would leave no write with an unknown outcome.
    const timeout = random.chance(0.3) ? this.context.leaseMs / 2 : undefined;
    switch (random.weighted({ read: 50, write: 22, delete: 8, increment: 12, writeMany: 2, readBatched: 6 })) {
      case 'read':
        return this.#read(app, cart);
      case 'write':
        return this.#write(app, cart, this.#newValue(), { timeout });
      case 'delete':
        return this.#write(app, cart, null, { timeout });
      case 'increment':
        return this.#increment(app, random.pick(COUNTERS), timeout);
      case 'writeMany':
        return this.#writeMany(app, [random.pick(BATCHED), random.pick(BATCHED), random.pick(BATCHED)]);
      case 'readBatched':
        return this.#read(app, random.pick(BATCHED));
    }
  }

  stepRemote({ id, client }: RemoteApp, random: Random): Promise<boolean> {
    const key = pickCart(random);
    return this.context.recorder.record([{ client: id, op: 'read', key }], async () => {
      const { entry } = await client.read(keyOf(SCATTERED_CACHE, key));
      return entry.kind === 'missing' ? { value: null } : { value: decodeValue(entry), version: entry.version };
    });
  }

  /** A last read of each key reveals a lost write, or a deleted key that has come back. */
  async finish(apps: readonly App[]): Promise<boolean> {
    for (const [index, app] of apps.entries()) {
      if (!(await this.#increment(app, 'counter-0', undefined))) return false;
      const reads = [...CARTS, ...COUNTERS, ...BATCHED].map((key) => this.#read(app, key));
      if (!(await Promise.all(reads)).every(Boolean)) return false;
      if (index === 0 && !(await answered(this.#checkBallast(app)))) return false;
    }
    return true;
  }

  async #checkBallast(app: App): Promise<void> {
    const { audit } = this.context;
    for (const keys of ballastBatches()) {
      const values = await cacheOf(app).getMany(keys);
      const lost = keys.filter((key, i) => values[i] !== ballastOf(key));
      audit.count('ballast keys', keys.length - lost.length);
      for (const key of lost)
        audit.report({ guarantee: 'linearizability', key, explanation: 'it was written once, and has been lost' });
    }
  }

  #read(app: App, key: string, onFound?: (result: CallResult) => void): Promise<boolean> {
    return this.context.recorder.record([{ client: app.id, op: 'read', key }], async () => {
      const entry = await cacheOf(app).getEntry(key);
      if (!entry) return { value: null };
      const result = BATCHED.includes(key) ? { value: entry.value } : { value: entry.value, version: entry.version };
      onFound?.(result);
      return result;
    });
  }

  #write(app: App, key: string, value: unknown, options: WriteOptions): Promise<boolean> {
    const { ifVersion } = options;
    const invocation: Invocation = { client: app.id, op: 'write', key, value };
    const cache = cacheOf(app);
    return this.context.recorder.record(
      [ifVersion === undefined ? invocation : { ...invocation, op: 'cas', ifVersion }],
      async () => {
        const { version } = await (value === null ? cache.delete(key, options) : cache.set(key, value, options));
        if (ifVersion !== undefined) this.context.audit.count('increments', 1);
        return { version };
      },
    );
  }

  async #increment(app: App, key: string, timeout: number | undefined): Promise<boolean> {
    let count = 0;
    let ifVersion = 0;
    const read = await this.#read(app, key, ({ value, version = 0 }) => {
      count = (value as Count).count;
      ifVersion = version;
    });
    const next: Count = { count: count + 1, by: this.#newValue() };
    return read && this.#write(app, key, next, { ifVersion, timeout });
  }

  #writeMany(app: App, keys: readonly string[]): Promise<boolean> {
    const entries = new Map(keys.map((key) => [key, this.#newValue()]));
    const invocations = [...entries].map(([key, value]): Invocation => ({ client: app.id, op: 'write', key, value }));
    return this.context.recorder.record(invocations, async () => {
      await cacheOf(app).setMany(entries);
      return {};
    });
  }

  #newValue(): string {
    return `s${++this.#values}`;
  }
}

function cacheOf({ client }: App): Cache<unknown> {
  return client.cache(SCATTERED_CACHE);
}

/** A few hot keys cause races. The long tail leaves values and tombstones untouched through a whole storm. */
function pickCart(random: Random): string {
  return `cart-${Math.floor(CARTS.length * random.next() ** 4)}`;
}

function ballastOf(key: string): string {
  return key.padEnd(200, '.');
}

function* ballastBatches(): Generator<string[]> {
  for (let from = 0; from < BALLAST.length; from += BALLAST_PER_CALL)
    yield BALLAST.slice(from, from + BALLAST_PER_CALL);
}
