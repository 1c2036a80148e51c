/** Opens the database node's stores. The ledger is in the data folder, unless a standby must find it in Postgres. */
import {
  type CacheRules,
  cacheOf,
  EMBEDDED,
  type Entry,
  type Key,
  quote,
  type Recovered,
  type Storage,
  type StoreMetadata,
  TiercacheError,
} from '@tiercache/core';
import { StoreDispatcher } from './dispatcher.ts';
import { Environment } from './embedded/environment.ts';
import { loadMetadata, saveMetadata } from './embedded/metadata.ts';
import { EmbeddedStore } from './embedded/store.ts';
import { groupBy } from './group-by.ts';
import { MemoryStore } from './memory/store.ts';
import { type MemoryLimits, MemoryTable } from './memory/table.ts';
import { mergeMetadata, saveMetadataCopies } from './metadata.ts';
import { importFunctions } from './module/functions.ts';
import { type Codec, ModuleStore } from './module/store.ts';
import type { OpenPostgres } from './postgres/open.ts';
import type { CacheStore, DropListener, Snapshot, StoredEntry } from './store.ts';

export interface StoreCacheOptions extends MemoryLimits {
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
  /** Needed unless `standby` is set. */
  readonly dataDir?: string | undefined;
  readonly caches: ReadonlyMap<string, StoreCacheOptions>;
  readonly codec: Codec;
  /** Shared by the memory, module, table and query caches that have no limit of their own. */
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
  /** These caches at one moment, across their stores. None may be a table, query or module cache. */
  snapshot(caches: readonly string[]): Promise<Snapshot>;
  /** Waits for the commits in flight, then frees the folder and the locks. Later calls fail with `STORE_FAILED`. */
  close(): Promise<void>;
}

/**
 * Takes the data folder, creating it if need be, and the lock of each Postgres, for this process alone. Throws
 * `STORE_FAILED` if one cannot be had, `INVALID` if a module or Postgres is not set up as its cache needs, and `CLOSED`
 * if `signal` ends the waiting.
 */
export async function openStorage(options: StorageOptions): Promise<OpenStorage> {
  const { caches, codec, maxBytes, standby } = options;
  const byUrl = groupByUrl(options);
  const onDrop: DropListener = (...drop) => dispatcher?.dropped(...drop);
  const table = new MemoryTable(
    [...caches].filter(([, cache]) => usesMemoryTable(cache)),
    maxBytes,
    onDrop,
  );
  const memory = new MemoryStore(table);
  const routes = new Map<string, CacheStore>();
  const rules = new Map<string, CacheRules>();
  const route = (cache: string, store: CacheStore, own: CacheRules) => {
    const ttlMs = caches.get(cache)?.ttlMs;
    routes.set(cache, store);
    rules.set(cache, ttlMs === undefined ? own : { ...own, ttlMs });
  };
  let dispatcher: StoreDispatcher | undefined;
  for (const [cache, { store, path, timeoutMs }] of caches) {
    if (store === 'memory') route(cache, memory, { store, durable: false, readThrough: false });
    if (store !== 'module') continue;
    const functions = await importFunctions(cache, path);
    const own = { store: `module ${cache}`, durable: false, readThrough: !!functions.load };
    route(cache, new ModuleStore(table, { cache, functions, codec, timeoutMs }), own);
  }

  const folder = standby ? undefined : await openFolder(options, onDrop);
  const servers: OpenPostgres[] = [];
  const release = async () => {
    await Promise.all(servers.map(({ store }) => store.close()));
    await folder?.close();
  };
  try {
    for (const [url, own] of byUrl) {
      const { openPostgres } = await import('./postgres/open.ts');
      const id = `postgres ${servers.length + 1}`;
      servers.push(await openPostgres({ ...options, url, id, caches: new Map(own), table, onDrop }));
    }
  } catch (error) {
    await release();
    throw error;
  }
  for (const [cache, { store }] of caches) if (folder && store === 'embedded') route(cache, folder.store, EMBEDDED);
  for (const server of servers) for (const [cache, own] of server.rules) route(cache, server.store, own);

  const durable = folder ? [folder, ...servers] : servers;
  const metadataRows = servers.map(({ metadata }) => metadata);
  const save = async (metadata: StoreMetadata) => {
    await Promise.all(
      folder
        ? [folder.save(metadata), saveMetadataCopies(metadataRows, metadata)]
        : metadataRows.map((row) => row.save(metadata)),
    );
  };
  const feeds = servers.flatMap(({ feed }) => feed ?? []);
  const expiringStores = [memory, ...durable.map(({ store }) => store)];
  const storage = new StoreDispatcher(
    inOrderOf(caches, routes),
    expiringStores,
    save,
    feeds,
    standby ? servers[0]?.lock : undefined,
  );
  dispatcher = storage;
  return {
    storage,
    recovered: {
      metadata: mergeMetadata(durable.map(({ recovered }) => recovered.metadata)),
      receipts: durable.flatMap(({ recovered }) => [...recovered.receipts]).sort((a, b) => a.version - b.version),
      tagged: durable.flatMap(({ recovered }) => [...recovered.tagged]),
    },
    rules: inOrderOf(caches, rules),
    deposed: Promise.race(servers.map(({ lock }) => lock.deposed)),
    read: (keys) => storage.read(keys),
    entries: (cache) => storage.entries(cache),
    snapshot: (names) => storage.snapshots.take(names),
    close: () => storage.close().then(release),
  };
}

async function openFolder({ dataDir, caches }: StorageOptions, onDrop: DropListener) {
  if (dataDir === undefined) throw new TiercacheError('INVALID', 'a database node with no standby needs a data folder');
  const environment = await Environment.open(dataDir);
  try {
    const store = new EmbeddedStore(environment, onDrop);
    const recovered: Recovered = {
      metadata: loadMetadata(environment),
      receipts: store.receipts(),
      tagged: await store.recoverTags((key) => caches.get(cacheOf(key))?.store === 'embedded'),
    };
    const save = async (metadata: StoreMetadata) => {
      await saveMetadata(environment, metadata);
      // Only now: a receipt must outlive every ledger that still counts on it (R11). If this fails, the next save makes
      // up for it, and meanwhile an expired receipt costs nothing but space.
      store.expireReceipts(metadata.horizon).catch(() => {});
    };
    return { store, recovered, save, close: () => environment.close() };
  } catch (error) {
    await environment.close();
    throw error;
  }
}

function groupByUrl({ caches, standby }: StorageOptions): Map<string, [string, StoreCacheOptions][]> {
  const inPostgres = [...caches].filter(([, { store }]) => store === 'postgres');
  const byUrl = groupBy(inPostgres, ([cache, { url }]) => {
    if (!url) throw new TiercacheError('INVALID', `the Postgres cache ${quote(cache)} has no url`);
    return url;
  });
  if (standby && (byUrl.size !== 1 || [...caches.values()].some(({ store }) => store === 'embedded'))) {
    throw new TiercacheError('INVALID', 'a standby needs every durable cache to be in one Postgres, and none embedded');
  }
  return byUrl;
}

/** Whether the cache's entries are in the memory table. */
function usesMemoryTable({ store, table, query }: StoreCacheOptions): boolean {
  return store === 'postgres' ? table !== undefined || query !== undefined : store !== 'embedded';
}

/** Listings follow the cluster file. */
function inOrderOf<T>(caches: StorageOptions['caches'], byCache: ReadonlyMap<string, T>): Map<string, T> {
  const names = [...caches.keys()];
  return new Map([...byCache].sort(([a], [b]) => names.indexOf(a) - names.indexOf(b)));
}
