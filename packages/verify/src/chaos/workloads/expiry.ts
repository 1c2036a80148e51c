/** Checks expiry: a read that starts after the TTL of an entry has run out may not return that entry. */
import { setTimeout as delay } from 'node:timers/promises';
import type { Random } from '../../random.ts';
import { allAnswered, answered } from '../audit.ts';
import type { App, ChaosWorkload, WorkloadContext } from './workload.ts';

const CACHE = 'mortal';
const KEYS = Array.from({ length: 16 }, (_, i) => `mortal-${i}`);
/** The guarantees allow this process's clock and the database's to be 1% off each. */
const DRIFT = 1.02;
/** A restarted database sets its time by the wall clock, which may have been adjusted. */
const SLACK_MS = 25;
const LAST_TTL_MS = 20;

interface ExpiringValue {
  readonly id: number;
  readonly ttlMs: number;
}

export class ExpiryWorkload implements ChaosWorkload {
  readonly weight = 6;
  /** The cache is durable, so that a retried write cannot be applied again and restart its TTL. */
  readonly caches = { [CACHE]: { store: 'embedded' } } as const;
  /**
   * For each value id, the time by which the value must have expired. Its TTL started no later than the first evidence
   * of its commit, which is an acknowledgement or a read.
   */
  readonly #expiredBy = new Map<number, number>();
  /** For each key, the id of the last value known to be present, until a read finds the key missing. */
  readonly #present = new Map<string, number>();
  #ids = 0;

  constructor(private readonly context: WorkloadContext) {}

  step(app: App, random: Random): Promise<boolean> {
    const key = random.pick(KEYS);
    const action = random.weighted({ read: 88, write: 8, load: 4 });
    if (action === 'read') return answered(this.#read(app, key));
    // Some TTLs end within a lease, and some outlast a fault.
    const value = { id: ++this.#ids, ttlMs: Math.ceil(random.between(0.02, 1.5) * this.context.leaseMs) };
    return answered(action === 'load' ? this.#load(app, key, value) : this.#write(app, key, value, random.chance(0.2)));
  }

  async finish(apps: readonly App[]): Promise<boolean> {
    // On a slow machine, the faults may have let no write through.
    const lastWrites = apps.map((app) => this.#write(app, 'mortal-0', { id: ++this.#ids, ttlMs: LAST_TTL_MS }, false));
    if (!(await allAnswered(lastWrites))) return false;
    const deadlines = [...this.#present.values()].map((id) => this.#expiredBy.get(id) ?? 0);
    await delay(Math.max(0, ...deadlines.map((end) => end - performance.now())) + 1);
    return allAnswered(apps.flatMap((app) => KEYS.map((key) => this.#read(app, key))));
  }

  async #write({ client }: App, key: string, value: ExpiringValue, critical: boolean): Promise<void> {
    await client.cache(CACHE).set(key, value, { ttl: value.ttlMs, critical });
    this.#noteCommitted(key, value);
  }

  async #load(app: App, key: string, value: ExpiringValue): Promise<void> {
    const start = performance.now();
    const options = { ttl: value.ttlMs, fallback: false };
    const entry = await app.client.cache<ExpiringValue>(CACHE).getOrLoadEntry(key, () => value, options);
    // What comes straight from a loader may not have been committed yet.
    if (entry && entry.source !== 'loader') this.#checkNotExpired(app, key, entry.value, entry.source, start);
  }

  async #read(app: App, key: string): Promise<void> {
    const start = performance.now();
    const entry = await app.client.cache<ExpiringValue>(CACHE).getEntry(key);
    if (entry) this.#checkNotExpired(app, key, entry.value, entry.source, start);
    else if (this.#present.delete(key)) this.context.audit.checks.expiries++;
  }

  #checkNotExpired({ id }: App, key: string, value: ExpiringValue, source: string, start: number): void {
    const lateMs = Math.ceil(start - this.#noteCommitted(key, value));
    if (lateMs <= 0) return;
    const explanation = `${id} got an entry from ${source} at least ${lateMs} ms after its ttl of ${value.ttlMs} ms`;
    this.context.audit.report({ guarantee: 'expiry', key: `${CACHE}/${key}`, explanation });
  }

  /** Records that the value is committed, and returns the time by which it must have expired. */
  #noteCommitted(key: string, { id, ttlMs }: ExpiringValue): number {
    let expiredBy = this.#expiredBy.get(id);
    if (expiredBy === undefined) {
      expiredBy = performance.now() + ttlMs * DRIFT + SLACK_MS;
      this.#expiredBy.set(id, expiredBy);
      this.#present.set(key, id);
    }
    return expiredBy;
  }
}
