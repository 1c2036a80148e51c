import { DEFAULT_CACHE, type WriteAck } from '@tiercache/core';
import { LeafCache } from './cache.ts';
import type { Leaf } from './leaf.ts';
import { Loads } from './loading/loads.ts';
import { groupOf, invalid, planBegin, planCache, planCall, planTransaction } from './options.ts';
import { runTransaction } from './transactions/run.ts';
import { LeafTransaction } from './transactions/transaction.ts';
import type {
  BeginOptions,
  Cache,
  CacheOptions,
  CallOptions,
  Client,
  ClientEvents,
  ClientStats,
  Transaction,
  TransactionOptions,
  TransactionScope,
} from './types.ts';

export class LeafClient implements Client {
  protected readonly loads: Loads;

  constructor(readonly leaf: Leaf) {
    this.loads = new Loads(leaf);
  }

  cache<T = unknown>(name: string = DEFAULT_CACHE, options?: CacheOptions): Cache<T> {
    return new LeafCache<T>(this.leaf, this.loads, name, planCache(options).criticalWrites);
  }

  async invalidate(group: string, options?: CallOptions): Promise<void> {
    const plan = planCall(options, 'invalidate');
    const name = groupOf(group);
    this.leaf.admit(plan);
    await this.leaf.perform<WriteAck>(plan, (done) => this.leaf.session.invalidate(name, plan, done));
  }

  async transaction<R>(work: (tx: TransactionScope) => R | PromiseLike<R>, options?: TransactionOptions): Promise<R> {
    if (typeof work !== 'function') throw invalid("a transaction's work", 'a function', work);
    return runTransaction(this.leaf, work, planTransaction(options));
  }

  begin(options?: BeginOptions): Transaction {
    return new LeafTransaction(this.leaf, planBegin(options), false);
  }

  async sync(options?: CallOptions): Promise<void> {
    const plan = planCall(options, 'sync');
    this.leaf.admit(plan);
    await this.leaf.sync(plan);
  }

  stats(): ClientStats {
    return this.leaf.stats();
  }

  on<E extends keyof ClientEvents>(event: E, listener: (event: ClientEvents[E]) => unknown): this {
    this.leaf.link.listenersOf(event, listener).add(listener);
    return this;
  }

  off<E extends keyof ClientEvents>(event: E, listener: (event: ClientEvents[E]) => unknown): this {
    this.leaf.link.listenersOf(event, listener).delete(listener);
    return this;
  }

  close(): Promise<void> {
    return this.leaf.close();
  }
}
