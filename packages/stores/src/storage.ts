/** Opens the database node's stores. The ledger is in the data folder, whichever stores the caches use. */
import {
  type CacheRules,
  cacheOf,
  EMBEDDED,
  type Entry,
  type Key,
  type Recovered,
  type Storage,
} from '@tiercache/core';
import { Environment } from './embedded/environment.ts';
import { loadLedger, saveLedger } from './embedded/ledger.ts';
import { EmbeddedStore } from './embedded/store.ts';
import { MemoryStore } from './memory/store.ts';
import { type Limits, MemoryTable } from './memory/table.ts';
import { importFunctions, type StoreModule } from './module/functions.ts';
import { type Codec, ModuleStore } from './module/store.ts';
import { Router } from './router.ts';
import type { DropListener, Store, StoredEntry } from './store.ts';

export interface CacheOptions extends Limits {
  readonly store: 'embedded' | 'memory' | 'module' | 'postgres';
  /** Of the module. */
  readonly path?: string | undefined;
  readonly ttlMs?: number | undefined;
  /** For each call into the module, or each SQL statement. */
  readonly timeoutMs?: number | undefined;
  /** Of Postgres. With neither `table` nor `query`, the cache is a key-value store. */
  readonly url?: string | undefined;
  readonly table?: string | undefined;
  /** The table's key columns. Default: its primary key. */
  readonly key?: readonly string[] | undefined;
  readonly query?: string | undefined;
  /** The tables that the query reads. */
  readonly dependsOn?: readonly string[] | undefined;
  /** Default: `stream`. */
  readonly capture?: 'stream' | 'none' | undefined;
  /** Names our own schema, lock and publication. Default: `tiercache`. */
  readonly schema?: string | undefined;
}

export interface StorageOptions {
  readonly dataDir: string;
  readonly caches: ReadonlyMap<string, CacheOptions>;
  readonly codec: Codec;
  /** Shared by the memory and module caches that have no limit of their own. */
  readonly maxBytes: number;
  /** Another database node may take over. The ledger is then in Postgres, and the data folder is not used. */
  readonly standby?: boolean | undefined;
  /** Postgres takes its lock from a node that has been silent for a few of these. */
  readonly leaseMs?: number | undefined;
  /** Ends the waiting for Postgres or its lock. */
  readonly signal?: AbortSignal | undefined;
  readonly report?: ((level: 'info' | 'warn', message: string) => void) | undefined;
}

export interface OpenStorage {
  readonly storage: Storage;
  readonly recovered: Recovered;
  readonly rules: ReadonlyMap<string, CacheRules>;
  /** Resolves if another database node has taken over. */
  readonly deposed: Promise<void>;
  /** What the stores keep, in the keys' order; `undefined` if missing or expired. Changes nothing, and calls no module. */
  read(keys: readonly Key[]): Promise<(Entry | undefined)[]>;
  /** One cache's entries, or every cache's, as `read` gives them. */
  entries(cache?: string): AsyncIterable<StoredEntry>;
  /** Waits for the commits in flight, then frees the folder. Later calls fail with `STORE_FAILED`. */
  close(): Promise<void>;
}

/**
 * Takes the data folder for this process alone, creating it if need be. Throws `STORE_FAILED` if it cannot be used, and
 * `INVALID` if a module cannot.
 */
export async function openStorage({ dataDir, caches, codec, maxBytes }: StorageOptions): Promise<OpenStorage> {
  const modules = new Map<string, StoreModule>();
  for (const [cache, { store, path }] of caches) {
    if (store === 'module') modules.set(cache, await importFunctions(cache, path));
  }
  const environment = await Environment.open(dataDir);
  try {
    const onDrop: DropListener = (...drop) => router.dropped(...drop);
    const inMemory = [...caches].filter(([, { store }]) => store !== 'embedded');
    const table = new MemoryTable(inMemory, maxBytes, onDrop);
    const embedded = new EmbeddedStore(environment, onDrop);
    const memory = new MemoryStore(table);
    const routes = new Map<string, Store>();
    const rules = new Map<string, CacheRules>();
    for (const [cache, { store, ttlMs, timeoutMs }] of caches) {
      const functions = modules.get(cache);
      const shared = store === 'embedded' ? embedded : memory;
      routes.set(cache, functions ? new ModuleStore(table, { cache, functions, codec, timeoutMs }) : shared);
      const id = functions ? `module ${cache}` : store;
      const own = shared === embedded ? EMBEDDED : { store: id, durable: false, readThrough: !!functions?.load };
      rules.set(cache, ttlMs === undefined ? own : { ...own, ttlMs });
    }
    const router: Router = new Router(routes, [embedded, memory], async (ledger) => {
      await saveLedger(environment, ledger);
      // Only now: a receipt must outlive every ledger that still counts on it (R11). If this fails, the next save makes
      // up for it, and meanwhile an expired receipt costs nothing but space.
      embedded.expireReceipts(ledger.horizon).catch(() => {});
    });
    const recovered = {
      ledger: loadLedger(environment),
      receipts: embedded.receipts().sort((a, b) => a.version - b.version),
      tagged: await embedded.recoverTags((key) => routes.get(cacheOf(key)) === embedded),
    };
    return {
      storage: router,
      recovered,
      rules,
      deposed: new Promise(() => {}),
      read: (keys) => router.read(keys),
      entries: (cache) => router.entries(cache),
      close: () => router.close().then(() => environment.close()),
    };
  } catch (error) {
    await environment.close();
    throw error;
  }
}
