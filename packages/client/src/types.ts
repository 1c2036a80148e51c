/** The library's public shapes. */

/** Milliseconds, or text such as `'500ms'`, `'2s'` and `'5m'`. */
export type Duration = number | string;

/** Bytes, or text such as `'64mb'`. */
export type Size = number | string;

/** The tier that answered a read. `near` is the cache inside this process. */
export type Source = 'near' | 'l2' | 'l1' | 'database';

export interface CallOptions {
  /** Default: 10 s, which is long enough for a failover and a lease. */
  timeout?: Duration | undefined;
  /** Rejects the call with `ABORTED`, or with `OUTCOME_UNKNOWN` if it is a write that was already sent. */
  signal?: AbortSignal | undefined;
}

export interface ConnectOptions extends CallOptions {
  /** `host:port` of L2 nodes, tried in this order. Default: `TIERCACHE_CONNECT`, or else the default local cluster. */
  endpoints?: readonly string[] | undefined;
  /** The cache inside this process. On by default; `false` for none. */
  nearCache?: NearCacheOptions | boolean | undefined;
}

export interface NearCacheOptions {
  /** Default: `'64mb'`. */
  maxBytes?: Size | undefined;
  /** Default: no limit but `maxBytes`. */
  maxEntries?: number | undefined;
  /** The eviction policy's name. Default: `'s3-fifo'`. */
  eviction?: string | undefined;
}

export interface CacheOptions {
  /** Makes every write through this handle critical. */
  criticalWrites?: boolean | undefined;
}

export interface ReadOptions extends CallOptions {
  /** Passes every cache by, and returns the database's current value. */
  critical?: boolean | undefined;
  /** A copy older than this version does not answer. */
  minVersion?: number | undefined;
  /** If no fresh value can be had, returns the near cache's last copy instead of failing. `getEntry` flags it. */
  staleIfError?: boolean | undefined;
}

export interface WriteManyOptions extends CallOptions {
  /** Revokes every cached copy before the commit, so that no later read anywhere returns the old value. */
  critical?: boolean | undefined;
  /** Rejects with `CONFLICT`, rather than queueing, while a critical write has the key locked. */
  noWait?: boolean | undefined;
}

export interface WriteOptions extends WriteManyOptions {
  /** Rejects with `CONFLICT` unless the key is at this version. 0 means that the key must be missing. */
  ifVersion?: number | undefined;
}

export interface CacheEntry<T = unknown> {
  value: T;
  version: number;
  source: Source;
  /** True only under `staleIfError`: the value may have been overwritten. */
  stale: boolean;
}

export interface WriteResult {
  version: number;
}

/**
 * One named cache. A value is a string, bytes, or anything that JSON holds, and each read returns a copy of its own.
 * Every method rejects with a `TiercacheError`, and none throws.
 */
export interface Cache<T = unknown> {
  readonly name: string;
  /** The value, or `undefined` for a missing key. */
  get(key: string, options?: ReadOptions): Promise<T | undefined>;
  /** The value with its version and the tier that answered, or `undefined` for a missing key. */
  getEntry(key: string, options?: ReadOptions): Promise<CacheEntry<T> | undefined>;
  /** The values, in the keys' order. Each key is read by itself, under one deadline for all. */
  getMany(keys: Iterable<string>, options?: ReadOptions): Promise<(T | undefined)[]>;
  /** Resolves once the database has committed the value. */
  set(key: string, value: T, options?: WriteOptions): Promise<WriteResult>;
  /** Commits all the entries under one version, or none. Of two with one key the last wins. With none, the version is 0. */
  setMany(
    entries: Iterable<readonly [string, T]> | Readonly<Record<string, T>>,
    options?: WriteManyOptions,
  ): Promise<WriteResult>;
  /** Deleting a missing key succeeds too. */
  delete(key: string, options?: WriteOptions): Promise<WriteResult>;
}

/** A leaf of the cache tree. It fails over and reconnects by itself, and keeps the process alive until it is closed. */
export interface Client {
  /** A handle on a cache of the cluster; by default, `'default'`. Throws `INVALID` for a malformed name or option. */
  cache<T = unknown>(name?: string, options?: CacheOptions): Cache<T>;
  /** Later reads see every write that was acknowledged, to any client, before this call. */
  sync(options?: CallOptions): Promise<void>;
  /** Gives calls under way a second to finish, then says goodbye, so that no writer waits for this client. */
  close(): Promise<void>;
}
