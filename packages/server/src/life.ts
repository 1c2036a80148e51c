/** A node's core from its start or recovery until it stops or crashes. Only the store passes from life to life. */
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  assert,
  type CacheHost,
  CacheNode,
  type Capacity,
  Database,
  errorOf,
  type Failure,
  POLICIES,
  Session,
  type Storage,
  TICK_MS,
} from '@tiercache/core';
import type { OpenStorage } from '@tiercache/stores';
import { type ClusterConfig, type NodeConfig, parentAddresses } from './config/index.ts';

/** How long a stopping node lets unary calls finish, which would otherwise end with an unknown outcome. */
const DRAIN_MS = 1000;

export type Life = CacheLife | DatabaseLife;

export class CacheLife {
  readonly core: CacheNode;
  /** Shared by all unary callers. */
  readonly session: Session;

  constructor(config: ClusterConfig, { id, role, maxBytes }: NodeConfig, host: CacheHost) {
    assert(role !== 'database', 'a cache node is not the database');
    const parents = parentAddresses(config, id);
    const { settings } = config;
    this.core = new CacheNode({ id, role, parents, capacity: { maxBytes }, caches: limitsOf(config), settings }, host);
    this.session = new Session(this.core, `${id}-${randomUUID()}`, host);
  }

  tick(): void {
    this.core.tick();
    this.session.tick();
  }

  async leave(): Promise<void> {
    const end = performance.now() + DRAIN_MS;
    while (this.session.pending > 0 && performance.now() < end) await sleep(TICK_MS);
    this.session.close();
    await new Promise<void>((resolve) => this.core.leave(resolve));
  }
}

export class DatabaseLife {
  readonly core: Database;
  readonly store: OpenStorage;
  #closed = false;
  #onSaved: (error: Failure | undefined) => void = () => {};

  /** Resolves once the first ledger is saved: a database that cannot do that would never grant a lease. */
  static async open(config: ClusterConfig, { id, dataDir }: NodeConfig, host: CacheHost): Promise<DatabaseLife> {
    assert(dataDir !== undefined, 'the database has a data folder');
    const { openStorage } = await import('@tiercache/stores');
    const life = new DatabaseLife(config, id, host, await openStorage({ dataDir, caches: config.caches }));
    const error = await new Promise<Failure | undefined>((resolve) => {
      life.#onSaved = resolve;
      life.tick();
    });
    if (!error) return life;
    await life.close();
    throw errorOf(error);
  }

  private constructor({ caches, settings }: ClusterConfig, id: string, host: CacheHost, store: OpenStorage) {
    this.store = store;
    const options = { id, caches: new Set(caches.keys()), settings };
    this.core = new Database(options, host, this.#whileOpen(store.storage), store.recovered);
  }

  tick(): void {
    this.core.tick();
  }

  leave(): Promise<void> {
    return new Promise((resolve) => this.core.leave(resolve));
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.store.close();
  }

  /** A crashed core must not learn how its last commits ended, or it would go on to the next. */
  #whileOpen(storage: Storage): Storage {
    return {
      load: (key, done) => storage.load(key, (error, entry) => this.#closed || done(error, entry)),
      commit: (commit, done) => storage.commit(commit, (error) => this.#closed || done(error)),
      save: (ledger, done) =>
        storage.save(ledger, (error) => {
          if (!this.#closed) done(error);
          this.#onSaved(error);
        }),
    };
  }
}

function limitsOf({ caches }: ClusterConfig): Map<string, Partial<Capacity>> {
  const limits = new Map<string, Partial<Capacity>>();
  for (const [name, { maxBytes, eviction }] of caches) {
    if (maxBytes === undefined && eviction === undefined) continue;
    limits.set(name, {
      ...(maxBytes !== undefined && { maxBytes }),
      ...(eviction && { eviction: POLICIES[eviction] }),
    });
  }
  return limits;
}
