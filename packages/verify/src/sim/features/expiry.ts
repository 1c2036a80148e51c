import { type Entry, type Key, MISSING } from '@tiercache/core';
import type { SimCaller } from '../caller.ts';
import { demand } from '../violation.ts';
import type { StoreEvent } from '../world/stores.ts';
import { Feature, type FeatureContext } from './feature.ts';

const CACHE = 'timed';
const KEYS = ['timed/a', 'timed/b', 'timed/c'];

/** The core may round a time to a whole millisecond. */
const ROUNDING_MS = 1;

/** Entries with short TTLs, in a cache that may have a default TTL, an `idle` time and a placement. */
export class Expiry extends Feature {
  private readonly database = this.world.machine('db');
  /** For each value, the TTL that its writer asked for, and the database's time at that call. */
  private readonly asked = new Map<string, { ttlMs: number | undefined; at: number }>();
  /** The expiry of each version, as the store has it. A copy's own expiry is under test, and so is not used. */
  private readonly expiries = new Map<number, number>();

  constructor(setting: FeatureContext) {
    super(setting);
    this.world.disk.contents.watchers.push((event) => KEYS.includes(event.key) && this.onStored(event));
  }

  act(caller: SimCaller): void {
    const key = this.random.pick(KEYS);
    this.checkPlacement(key);
    if (this.random.chance(0.03)) this.world.disk.evict(key);
    if (this.random.chance(0.3)) this.write(caller, key);
    else this.readLive(caller, key);
  }

  override whyNotQuiescent(): string | undefined {
    const idles = this.plan.settings.idle?.some(({ cache }) => cache === CACHE);
    for (const key of KEYS) {
      if (this.hasExpired(this.world.disk.entries.get(key))) return `expiry: the store has not freed ${key}`;
      for (const { id, cache } of this.world.machines) {
        const entry = cache?.copy(key)?.entry;
        if (this.hasExpired(entry)) return `expiry: ${id} has not freed its expired copy of ${key}`;
        if (entry && idles) return `expiry: ${id} has not freed its idle copy of ${key}`;
      }
    }
    return undefined;
  }

  private write(caller: SimCaller, key: Key): void {
    const ttlMs = this.random.chance(0.8) ? Math.ceil(this.leaseMs * this.random.between(0.02, 1.5)) : undefined;
    const mutation = this.random.chance(0.1) ? { key, ...MISSING } : { ...this.fresh(key), ttlMs };
    this.asked.set(mutation.data, { ttlMs: ttlMs ?? this.world.disk.rulesOf(CACHE).ttlMs, at: this.database.now() });
    const options = { critical: this.random.chance(0.3), ...this.timeout() };
    caller.session.write([mutation], options, caller.logged('write', mutation, options));
  }

  private readLive(caller: SimCaller, key: Key): void {
    const calledAt = this.database.now();
    const done = caller.logged(`read ${key}`);
    caller.session.read(key, { critical: this.random.chance(0.1), ...this.timeout() }, (result) => {
      done(result);
      if (result.type === 'failure') return;
      const { entry } = result;
      demand(
        !this.hasExpired(entry, calledAt),
        () => `expiry: ${caller.name} read ${key} at v${entry.version} too late`,
      );
    });
  }

  private onStored({ key, cause, before, after }: StoreEvent): void {
    const now = this.database.now();
    if (cause === 'expiry')
      demand(this.hasExpired(before, now + ROUNDING_MS), () => `expiry: ${key} was freed before its time`);
    if (!after) return;
    const { version, expiresAt = Infinity } = after;
    if (cause === 'write') {
      const { ttlMs = Infinity, at = 0 } = this.asked.get(after.data) ?? {};
      const fits = at + ttlMs - ROUNDING_MS <= expiresAt && expiresAt <= now + ttlMs + ROUNDING_MS;
      demand(
        fits,
        () => `expiry: ${key} was written between ${at} and ${now} for ${ttlMs} ms, and ends at ${expiresAt}`,
      );
    }
    if (expiresAt === Infinity) return;
    this.expiries.set(version, expiresAt);
    const leftMs = (expiresAt - now) / (this.database.plan.clockRate ?? 1);
    this.world.scheduler.after(leftMs + 1e-6, () => this.oracle.forbid(key, version, 'expiry'));
  }

  private hasExpired(entry: Entry | undefined, now = this.database.now()): boolean {
    return !!entry && entry.kind !== 'missing' && now >= (this.expiries.get(entry.version) ?? Infinity);
  }

  private checkPlacement(key: Key): void {
    for (const { cache, plan } of this.world.machines)
      demand(!cache?.copy(key) || this.world.placement(key, plan), () => `placement: ${plan.id} keeps ${key}`);
  }
}
