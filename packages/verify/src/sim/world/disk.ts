import {
  assert,
  type CacheRules,
  type Commit,
  cacheOf,
  EMPTY_LEDGER,
  type Failure,
  failure,
  type Key,
  type Ledger,
  type Receipt,
  type Recovered,
  type Storage,
  type Value,
} from '@tiercache/core';
import type { Process } from './process.ts';
import type { Scheduler } from './scheduler.ts';
import { ReadThroughStore, Shelf, Store } from './stores.ts';

/** How a call to the store ends. The last two report an unknown outcome. */
export type Fate = 'ok' | 'fails' | 'lost' | 'applied-unknown';

export const IN_MEMORY: CacheRules = { store: 'memory', durable: false, readThrough: false };
export const READ_THROUGH: CacheRules = { store: 'module', durable: false, readThrough: true };

const FAILED = failure('STORE_FAILED', 'the disk failed');
const UNKNOWN = failure('OUTCOME_UNKNOWN', 'the disk failed in the middle of a commit');

/** The database's stores. They keep no more than `Storage` promises: receipts go as soon as they may. */
export class Disk {
  readonly shelf = new Shelf();
  readonly entries = this.shelf.entries;
  /** The application's own database, behind the read-through caches. It outlives every crash. */
  readonly source = new Map<Key, Value>();
  /** Each is told of every commit as it is applied. */
  readonly watchers: ((commit: Commit) => void)[] = [];
  /** The time to the store, and again back from it. */
  latency: () => number = () => 1;
  fate: () => Fate = () => 'ok';
  private readonly plain = new Store(this.shelf);
  private readonly readThrough = new ReadThroughStore(this.shelf, this.source);
  private owner: Process | undefined;
  private ledger: Ledger = EMPTY_LEDGER;
  private receipts: Receipt[] = [];
  /** Changes that were handed over and are not yet applied. */
  private readonly inFlight = new Set<() => void>();

  constructor(
    private readonly scheduler: Scheduler,
    private readonly caches: ReadonlyMap<string, CacheRules>,
  ) {}

  rulesOf(cache: string): CacheRules {
    const rules = this.caches.get(cache);
    assert(rules, `the store is asked only about its caches, not "${cache}"`);
    return rules;
  }

  recover(): Recovered {
    const tagged = [...this.shelf.tags].map(([key, tags]) => ({
      key,
      tags,
      version: this.entries.get(key)?.version ?? 0,
    }));
    return { ledger: this.ledger, receipts: [...this.receipts], tagged };
  }

  /** The owner has died. Each change in flight lands now, or never, and what is not durable is lost. */
  crash(lands: () => boolean): void {
    for (const change of this.inFlight) if (lands()) change();
    this.inFlight.clear();
    this.shelf.onDrop = () => {};
    for (const key of this.entries.keys()) if (!this.rulesOf(cacheOf(key)).durable) this.shelf.drop(key, 'crash');
  }

  /** A store that is not durable lets a key go, as if to make room. */
  evict(key: Key): void {
    if (!this.rulesOf(cacheOf(key)).durable) this.owner?.deliver(() => this.shelf.drop(key, 'eviction'));
  }

  openFor(process: Process): Storage {
    this.owner = process;
    const reply = (callback: () => void) => this.scheduler.after(this.latency(), () => process.deliver(callback));
    const change = (apply: () => Failure | undefined, done: (error: Failure | undefined) => void) => {
      const land = () => {
        const fate = this.fate();
        const error = fate === 'ok' || fate === 'applied-unknown' ? apply() : undefined;
        reply(() => done(fate === 'ok' ? error : fate === 'fails' ? FAILED : UNKNOWN));
      };
      this.inFlight.add(land);
      this.scheduler.after(this.latency(), () => this.inFlight.delete(land) && land());
    };
    const query = (look: () => () => void, fail: (error: Failure) => void) =>
      this.scheduler.after(this.latency(), () => reply(this.fate() === 'ok' ? look() : () => fail(FAILED)));

    return {
      load: (key, context, done) =>
        query(() => {
          const answer = this.storeOf(cacheOf(key)).load(key, context);
          return () => {
            const result = answer();
            if (result && 'code' in result) done(result);
            else done(undefined, result);
          };
        }, done),
      keys: (cache, done) =>
        query(() => {
          const keys = [...this.entries.keys()].filter((key) => cacheOf(key) === cache);
          return () => done(undefined, keys);
        }, done),
      commit: (commit, done) => change(() => this.commit(commit), done),
      save: (ledger, done) => change(() => this.save(ledger), done),
      expire: (now) => {
        for (const key of this.entries.keys()) if (!this.shelf.live(key, now)) this.shelf.drop(key, 'expiry');
      },
      onDrop: (listener) => {
        this.shelf.onDrop = listener;
      },
    };
  }

  private storeOf(cache: string): Store {
    return this.rulesOf(cache).readThrough ? this.readThrough : this.plain;
  }

  private commit(commit: Commit): Failure | undefined {
    const { cache, receipt, changes, removals } = commit;
    const { store, durable } = this.rulesOf(cache);
    for (const key of [...changes.map((change) => change.key), ...removals])
      assert(this.rulesOf(cacheOf(key)).store === store, `a commit stays within one store, unlike ${key} in ${cache}`);
    const error = this.storeOf(cache).commit(commit);
    if (error) return error;
    if (receipt && durable) {
      this.receipts = this.receipts.filter(({ client, seq }) => client !== receipt.client || seq >= receipt.floor);
      this.receipts.push(receipt);
    }
    for (const watcher of this.watchers) watcher(commit);
    return undefined;
  }

  private save(ledger: Ledger): undefined {
    this.ledger = ledger;
    this.receipts = this.receipts.filter(({ version }) => version > ledger.horizon);
  }
}
