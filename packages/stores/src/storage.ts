/** The database node's `Storage`: each cache routed to its store, and the ledger in the data folder. */
import {
  cacheOf,
  type Entry,
  type ErrorCode,
  type Failure,
  failure,
  type Key,
  type Ledger,
  quote,
  type Recovered,
  type Storage,
  TiercacheError,
} from '@tiercache/core';
import { Environment } from './embedded/environment.ts';
import { loadLedger, saveLedger } from './embedded/ledger.ts';
import { EmbeddedStore } from './embedded/store.ts';
import { groupBy } from './group-by.ts';
import type { Store, StoredEntry } from './store.ts';

export interface StorageOptions {
  readonly dataDir: string;
  readonly caches: ReadonlyMap<string, { readonly store: 'embedded' }>;
}

export interface OpenStorage {
  readonly storage: Storage;
  readonly recovered: Recovered;
  /** In the keys' order, with `undefined` for a missing key. */
  read(keys: readonly Key[]): Promise<(Entry | undefined)[]>;
  /** One cache's entries, or every cache's. */
  entries(cache?: string): AsyncIterable<StoredEntry>;
  /** Waits for what is in flight, then frees the folder. Later calls fail with `STORE_FAILED`. */
  close(): Promise<void>;
}

/** Takes the data folder for this process alone, creating it if need be. Throws `STORE_FAILED` if it cannot be used. */
export async function openStorage({ dataDir, caches }: StorageOptions): Promise<OpenStorage> {
  const environment = await Environment.open(dataDir);
  try {
    const stores = { embedded: new EmbeddedStore(environment) };
    const receipts = (await Promise.all(Object.values(stores).map((store) => store.receipts()))).flat();
    const recovered = { ledger: loadLedger(environment), receipts: receipts.sort((a, b) => a.version - b.version) };
    const routes = new Map([...caches].map(([name, { store }]) => [name, stores[store]]));
    return new Router(environment, routes, recovered);
  } catch (error) {
    await environment.close();
    throw error;
  }
}

class Router implements OpenStorage {
  readonly storage: Storage = {
    load: (key, done) => {
      this.load(key).then(
        (entry) => done(undefined, entry),
        (error) => done(failureOf(error, 'STORE_FAILED')),
      );
    },
    commit: (commit, done) => settle(() => this.storeOf(commit.cache).commit(commit), done),
    save: (ledger, done) => settle(() => this.save(ledger), done),
  };

  constructor(
    private readonly environment: Environment,
    private readonly routes: ReadonlyMap<string, Store>,
    readonly recovered: Recovered,
  ) {}

  async read(keys: readonly Key[]): Promise<(Entry | undefined)[]> {
    const batches = groupBy(keys, (key) => this.storeOf(cacheOf(key)));
    const found = new Map<Key, Entry | undefined>();
    const loads = [...batches].map(async ([store, batch]) => {
      const entries = await store.load(batch);
      for (const [i, key] of batch.entries()) found.set(key, entries[i]);
    });
    await Promise.all(loads);
    return keys.map((key) => found.get(key));
  }

  async *entries(cache?: string): AsyncIterable<StoredEntry> {
    for (const name of cache === undefined ? this.routes.keys() : [cache]) yield* this.storeOf(name).entries(name);
  }

  close(): Promise<void> {
    return this.environment.close();
  }

  private async load(key: Key): Promise<Entry | undefined> {
    const [entry] = await this.storeOf(cacheOf(key)).load([key]);
    return entry;
  }

  private async save(ledger: Ledger): Promise<void> {
    await saveLedger(this.environment, ledger);
    // Only now: a receipt must outlive every ledger that still counts on it (R11). If this fails, the next save makes
    // up for it, and meanwhile an expired receipt costs nothing but space.
    for (const store of new Set(this.routes.values())) store.expireReceipts(ledger.horizon).catch(() => {});
  }

  private storeOf(cache: string): Store {
    const store = this.routes.get(cache);
    if (!store) throw new TiercacheError('UNKNOWN_CACHE', `the cluster file has no cache named ${quote(cache)}`);
    return store;
  }
}

function settle(write: () => Promise<void>, done: (error: Failure | undefined) => void): void {
  // An error that the store did not foresee says nothing about what was applied.
  const fail = (error: unknown) => done(failureOf(error, 'OUTCOME_UNKNOWN'));
  try {
    write().then(() => done(undefined), fail);
  } catch (error) {
    queueMicrotask(() => fail(error));
  }
}

function failureOf(error: unknown, otherwise: ErrorCode): Failure {
  return error instanceof TiercacheError
    ? failure(error.code, error.message)
    : failure(otherwise, `the store failed: ${error}`);
}
