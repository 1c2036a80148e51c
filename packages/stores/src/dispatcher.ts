/**
 * Implements the core's `Storage`: passes each call to the store of its cache, and turns the promise into a callback.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  type Commit,
  type CommitListener,
  cacheOf,
  type Entry,
  type ErrorCode,
  type Failure,
  type Feed,
  failure,
  type Key,
  quote,
  type Rewritten,
  type Storage,
  type StoreLoadContext,
  type StoreLock,
  type StoreMetadata,
  TiercacheError,
} from '@tiercache/core';
import { Snapshots } from './snapshots.ts';
import { type CacheStore, type DropListener, type StoredEntry, unlessExpired } from './store.ts';

type Done<T> = (error: Failure | undefined, result?: T) => void;

export class StoreDispatcher implements Storage {
  readonly snapshots = new Snapshots((cache) => this.storeOf(cache));
  private listener: DropListener | undefined;
  private readonly sweeping = new Set<CacheStore>();
  /**
   * Cluster time minus monotonic time. It is first estimated from the wall clock, and each call of `expire` corrects
   * it.
   */
  private clockOffset = Date.now() - performance.now();
  private closed = false;

  constructor(
    private readonly routes: ReadonlyMap<string, CacheStore>,
    /** The stores to sweep. Together they hold every entry that can expire. */
    private readonly expiringStores: readonly CacheStore[],
    private readonly persistMetadata: (metadata: StoreMetadata) => Promise<void>,
    readonly feeds: readonly Feed[] = [],
    readonly lock: StoreLock | undefined = undefined,
  ) {}

  load(key: Key, context: StoreLoadContext, done: Done<Entry>): void {
    toCallback(() => this.storeOf(cacheOf(key)).load(key, context), 'STORE_FAILED', done);
  }

  commit(commits: readonly Commit[], done: CommitListener): void {
    const { commitPause } = this.snapshots;
    if (commitPause) {
      void commitPause.then(() => this.commit(commits, done));
      return;
    }
    for (const [index, commit] of commits.entries())
      toCallback<Rewritten>(
        () => this.storeFor(commit).commit(commit),
        'OUTCOME_UNKNOWN',
        (error, rewritten) => done(index, error, rewritten),
      );
  }

  saveMetadata(metadata: StoreMetadata, done: (error: Failure | undefined) => void): void {
    const save = () => {
      this.checkOpen();
      return this.persistMetadata(metadata);
    };
    toCallback(save, 'OUTCOME_UNKNOWN', done);
  }

  keys(cache: string, done: Done<readonly Key[]>): void {
    toCallback(() => this.storeOf(cache).keys(cache), 'STORE_FAILED', done);
  }

  expire(now: number): void {
    this.clockOffset = now - performance.now();
    for (const store of this.expiringStores) if (!this.sweeping.has(store)) void this.sweep(store, now);
  }

  onDrop(listener: DropListener): void {
    this.listener = listener;
  }

  dropped(...drop: Parameters<DropListener>): void {
    if (!this.closed) this.listener?.(...drop);
  }

  async read(keys: readonly Key[]): Promise<(Entry | undefined)[]> {
    const entries: (Entry | undefined)[] = [];
    for (const key of keys) entries.push(unlessExpired(await this.storeOf(cacheOf(key)).peek(key), this.now()));
    return entries;
  }

  async *entries(cache?: string): AsyncIterable<StoredEntry> {
    for (const name of cache === undefined ? this.routes.keys() : [cache]) {
      for await (const stored of this.storeOf(name).entries(name)) {
        if (unlessExpired(stored.entry, this.now())) yield stored;
      }
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.snapshots.close();
    await Promise.all([...new Set(this.routes.values())].map((store) => store.close()));
  }

  private async sweep(store: CacheStore, now: number): Promise<void> {
    this.sweeping.add(store);
    try {
      while (!this.closed && (await store.expire(now))) await nextTurn();
    } catch (error) {
      // A failure of the store is ignored. The next sweep retries, and until then an expired entry costs only space.
      if (!(error instanceof TiercacheError)) throw error;
    } finally {
      this.sweeping.delete(store);
    }
  }

  private now(): number {
    return this.clockOffset + performance.now();
  }

  private storeFor({ cache, changes, removals }: Commit): CacheStore {
    const store = this.storeOf(cache);
    const isInOtherStore = (key: Key) => this.storeOf(cacheOf(key)) !== store;
    const foreignKey = changes.find(({ key }) => isInOtherStore(key))?.key ?? removals.find(isInOtherStore);
    if (foreignKey === undefined) return store;
    const caches = `${quote(cache)} and ${quote(cacheOf(foreignKey))}`;
    throw new TiercacheError('INVALID', `the caches ${caches} are in stores that cannot commit together`);
  }

  private storeOf(cache: string): CacheStore {
    this.checkOpen();
    const store = this.routes.get(cache);
    if (!store) throw new TiercacheError('UNKNOWN_CACHE', `the cluster file has no cache named ${quote(cache)}`);
    return store;
  }

  private checkOpen(): void {
    if (this.closed) throw new TiercacheError('STORE_FAILED', 'the store is closed');
  }
}

/** `fallbackCode` is the code for an unexpected error, which does not tell whether anything was applied. */
function toCallback<T>(
  work: () => Promise<T | undefined> | Promise<void>,
  fallbackCode: ErrorCode,
  done: Done<T>,
): void {
  const fail = (error: unknown) =>
    done(
      error instanceof TiercacheError
        ? failure(error.code, error.message)
        : failure(fallbackCode, `the store failed: ${error}`),
    );
  try {
    work().then((result) => done(undefined, result ?? undefined), fail);
  } catch (error) {
    queueMicrotask(() => fail(error));
  }
}
