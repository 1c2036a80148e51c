import { MISSING, type ReadResult, type Value } from '@tiercache/core';
import { decodeValue, encodeValue } from '@tiercache/transport';
import type { ClientNode } from '../client-node.ts';
import { cacheEntryOf, fullKey, fullKeys, mutationOf, mutationsOf, prefixOf } from '../entries.ts';
import { planCall, planEntry, type ReadPlan } from '../options.ts';
import { readMany } from '../read-many.ts';
import type { CacheEntry, CallOptions, EntryOptions, TransactionCache } from '../types.ts';
import type { Workspace } from './workspace.ts';

/** One cache, as a transaction sees it. */
export class TransactionalCache<T> implements TransactionCache<T> {
  private readonly prefix: string;

  constructor(
    private readonly node: ClientNode,
    readonly name: string,
    private readonly defaults: ReadPlan,
    /** Throws once the transaction has ended. */
    private readonly workspace: () => Workspace,
  ) {
    this.prefix = prefixOf(name);
  }

  async get(key: string, options?: CallOptions): Promise<T | undefined> {
    return decodeValue((await this.find(key, options)).entry) as T | undefined;
  }

  async getEntry(key: string, options?: CallOptions): Promise<CacheEntry<T> | undefined> {
    return cacheEntryOf<T>(await this.find(key, options));
  }

  async has(key: string, options?: CallOptions): Promise<boolean> {
    return (await this.find(key, options)).entry.kind !== 'missing';
  }

  async getMany(keys: Iterable<string>, options?: CallOptions): Promise<(T | undefined)[]> {
    const plan = this.admitRead(options);
    const wanted = fullKeys(this.prefix, keys);
    this.workspace().admitReads(wanted);
    const found = await readMany(this.node, wanted, plan, (key, step) => this.workspace().read(key, step));
    return found.map(({ entry }) => decodeValue(entry) as T | undefined);
  }

  async set(key: string, value: T, options?: EntryOptions): Promise<void> {
    this.write(key, encodeValue(value), options);
  }

  async setMany(entries: unknown, options?: EntryOptions): Promise<void> {
    this.workspace().write(mutationsOf(this.prefix, entries, planEntry(options)));
  }

  async delete(key: string, options?: EntryOptions): Promise<void> {
    this.write(key, MISSING, options);
  }

  private find(key: string, options: CallOptions | undefined): ReadResult | Promise<ReadResult> {
    return this.workspace().read(fullKey(this.prefix, key), this.admitRead(options));
  }

  private write(key: string, value: Value, options: EntryOptions | undefined): void {
    this.workspace().write([mutationOf(fullKey(this.prefix, key), value, planEntry(options))]);
  }

  private admitRead(options: CallOptions | undefined): ReadPlan {
    const own = planCall(options, 'a read in a transaction');
    const timeoutMs = options?.timeout === undefined ? this.defaults.timeoutMs : own.timeoutMs;
    this.node.admit(own);
    return { ...this.defaults, timeoutMs, signal: own.signal ?? this.defaults.signal };
  }
}
