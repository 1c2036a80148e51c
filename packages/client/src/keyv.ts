/**
 * A store for Keyv 5. It matches Keyv's interface by shape, so that neither its code nor its types need Keyv installed.
 *
 * Each entry depends on a group that stands for its namespace, and `clear` invalidates that group. No entry belongs to
 * the group, or each write would remove all the others. A scattered cache has no groups, and so no `clear`.
 */
import { EventEmitter } from 'node:events';
import { DEFAULT_CACHE, TiercacheError } from '@tiercache/core';
import { ClientCache } from './cache.ts';
import { connect } from './connect.ts';
import { hasCode } from './errors.ts';
import { invalid } from './options.ts';
import type { Cache, Client, ConnectOptions } from './types.ts';

/** How many keys of one call are worked on at once. */
const BATCH_KEYS = 256;
const DELETE_ATTEMPTS = 8;

export interface KeyvTiercacheOptions extends Omit<ConnectOptions, 'signal' | 'lazy'> {
  /** A client to share, which `disconnect` leaves open. Without one, the store connects at its first call. */
  client?: Client | undefined;
  /** The cache's name. Default: `'default'`. */
  cache?: string | undefined;
  /** Default: true, so that no process reads an old value once a write has returned. */
  criticalWrites?: boolean | undefined;
}

export class KeyvTiercache extends EventEmitter {
  readonly opts: KeyvTiercacheOptions;
  /** Keyv sets this, so each Keyv needs a store of its own. */
  namespace: string | undefined;
  readonly #connectOptions: ConnectOptions;
  #ownClient: Promise<Client> | undefined;
  #disconnected = false;
  /** Whether the cache is scattered. The first call that needs to know finds out. */
  #scattered: boolean | undefined;

  constructor(source: Client | KeyvTiercacheOptions = {}) {
    super();
    if (typeof source !== 'object' || source === null) throw invalid('the argument', 'a client or options', source);
    const options: KeyvTiercacheOptions = isClient(source) ? { client: source } : source;
    // `opts` is public, and shows when a Keyv is logged.
    const { token: _token, tls: _tls, ...shown } = options;
    this.opts = shown;
    const { client, cache: _cache, criticalWrites: _criticalWrites, timeout: _timeout, ...rest } = options;
    this.#connectOptions = rest;
    if (client === undefined) return;
    if (!isClient(client)) throw invalid('client', 'what connect resolves to', client);
    const [extra] = Object.keys(rest);
    if (extra) throw new TiercacheError('INVALID', `a Keyv store that is given a client has no option "${extra}"`);
  }

  async get<Value>(key: string): Promise<Value | undefined> {
    try {
      return await (await this.#cache<Value>()).get(this.#keyOf(key), { timeout: this.opts.timeout });
    } catch (error) {
      // Keyv reports the failures of writes itself, but turns that of a `get` into a miss silently.
      if (this.listenerCount('error') > 0) this.emit('error', error);
      throw error;
    }
  }

  async getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    const names = keys.map((key) => this.#keyOf(key));
    return (await this.#cache<Value>()).getMany(names, { timeout: this.opts.timeout });
  }

  async has(key: string): Promise<boolean> {
    return (await this.#cache()).has(this.#keyOf(key), { timeout: this.opts.timeout });
  }

  hasMany(keys: string[]): Promise<boolean[]> {
    return inBatches(keys, (key) => this.has(key));
  }

  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    const cache = await this.#cache();
    const name = this.#keyOf(key);
    const options = { ttl: ttlOfKeyv(ttl), timeout: this.opts.timeout };
    const dependsOn = this.#scattered ? undefined : [this.#group()];
    try {
      await cache.set(name, value, { ...options, dependsOn });
    } catch (error) {
      if (!(dependsOn && hasCode(error, 'INVALID') && (await this.#isScattered(name)))) throw error;
      await cache.set(name, value, options);
    }
    return true;
  }

  // Keyv's type for a store has no result here, yet Keyv hands the result to its caller as a boolean for each entry.
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<void>;
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<unknown> {
    return inBatches(entries, ({ key, value, ttl }) => this.set(key, value, ttl));
  }

  /** Whether this call removed a value: of several that race to delete one, a single call gets true. */
  async delete(key: string): Promise<boolean> {
    const cache = await this.#cache();
    const name = this.#keyOf(key);
    const { timeout } = this.opts;
    for (let attempt = 1; ; attempt++) {
      const entry = await cache.getEntry(name, { critical: true, timeout });
      if (!entry) return false;
      // Busy writers could win every round, and a value that outlives its delete is worse than an inexact answer.
      const ifVersion = attempt < DELETE_ATTEMPTS ? entry.version : undefined;
      try {
        await cache.delete(name, { ifVersion, timeout });
        return true;
      } catch (error) {
        if (ifVersion === undefined || !hasCode(error, 'CONFLICT')) throw error;
      }
    }
  }

  /** Whether every key had a value, as Keyv answers for a store without this method. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return (await inBatches([...new Set(keys)], (key) => this.delete(key))).every(Boolean);
  }

  /** Removes what was set through Keyv under this namespace, and leaves the rest of the cache. */
  async clear(): Promise<void> {
    if (await this.#isScattered(this.#group())) {
      const problem = `the cache "${this.opts.cache ?? DEFAULT_CACHE}" is scattered, and so cannot clear one namespace`;
      throw new TiercacheError('INVALID', `${problem}; a client's cache.clear() empties all of it`);
    }
    await (await this.#client()).invalidate(this.#group(), { timeout: this.opts.timeout });
  }

  async disconnect(): Promise<void> {
    this.#disconnected = true;
    const client = await this.#ownClient?.catch(() => undefined);
    await client?.close();
  }

  async #client(): Promise<Client> {
    if (this.#disconnected) throw new TiercacheError('CLOSED', 'the Keyv store is disconnected');
    if (this.opts.client) return this.opts.client;
    this.#ownClient ??= connect({ ...this.#connectOptions, lazy: true });
    return this.#ownClient;
  }

  async #cache<Value>(): Promise<Cache<Value>> {
    const { cache, criticalWrites = true } = this.opts;
    return (await this.#client()).cache<Value>(cache, { criticalWrites });
  }

  /** The database answers every critical read, except in a scattered cache, so reading any key tells which this is. */
  async #isScattered(key: string): Promise<boolean> {
    const cache = await this.#cache();
    if (!(cache instanceof ClientCache)) return false;
    try {
      this.#scattered ??= (await cache.find(key, { critical: true, timeout: this.opts.timeout })).source !== 'database';
    } catch (error) {
      // These errors rule out a scattered cache, which accepts every valid key and has no store that could fail.
      if (!hasCode(error, 'INVALID') && !hasCode(error, 'STORE_FAILED')) throw error;
    }
    return this.#scattered ?? false;
  }

  /** Keyv has added the prefix already, unless `useKeyPrefix` is off, which leaves namespaces to the store. */
  #keyOf(key: string): string {
    return !this.namespace || key.startsWith(`${this.namespace}:`) ? key : `${this.namespace}:${key}`;
  }

  /**
   * Groups are cluster-wide, so the name includes the cache's. Each cache also has a group named after itself, but a
   * cache's name has no slash, so the two cannot collide.
   */
  #group(): string {
    return `keyv/${this.opts.cache ?? DEFAULT_CACHE}/${this.namespace ?? ''}`;
  }
}

function isClient(value: unknown): value is Client {
  return typeof value === 'object' && value !== null && 'cache' in value && typeof value.cache === 'function';
}

/** To Keyv, 0 means no expiry, and a negative TTL has run out already. */
function ttlOfKeyv(ttl: number | undefined): number | undefined {
  return !ttl || ttl === Number.POSITIVE_INFINITY ? undefined : Math.max(1, Math.ceil(ttl));
}

async function inBatches<T, R>(items: readonly T[], work: (item: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  for (let start = 0; start < items.length; start += BATCH_KEYS) {
    results.push(...(await Promise.all(items.slice(start, start + BATCH_KEYS).map(work))));
  }
  return results;
}
