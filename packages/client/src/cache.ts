import {
  type Found,
  type Key,
  keyOf,
  MAX_WRITE_KEYS,
  MISSING,
  type Mutation,
  TiercacheError,
  type Value,
} from '@tiercache/core';
import { decodeValue, encodeValue, isPlainObject } from '@tiercache/transport';
import type { Leaf } from './leaf.ts';
import { invalid, planRead, planWrite, planWriteMany } from './options.ts';
import { readMany } from './read-many.ts';
import type { Cache, CacheEntry, ReadOptions, WriteManyOptions, WriteOptions, WriteResult } from './types.ts';

export class LeafCache<T> implements Cache<T> {
  private readonly prefix: string;

  constructor(
    private readonly leaf: Leaf,
    readonly name: string,
    private readonly criticalWrites: boolean,
  ) {
    this.prefix = keyOf(name, '');
  }

  async get(key: string, options?: ReadOptions): Promise<T | undefined> {
    const found = this.find(key, options);
    return decodeValue((found instanceof Promise ? await found : found).entry) as T | undefined;
  }

  async getEntry(key: string, options?: ReadOptions): Promise<CacheEntry<T> | undefined> {
    const found = this.find(key, options);
    const { entry, source, stale } = found instanceof Promise ? await found : found;
    if (entry.kind === 'missing') return undefined;
    const value = decodeValue(entry) as T;
    return { value, version: entry.version, source: source === 'client' ? 'near' : source, stale };
  }

  async getMany(keys: Iterable<string>, options?: ReadOptions): Promise<(T | undefined)[]> {
    const plan = planRead(options);
    this.leaf.admit(plan);
    if (!isCollection(keys)) throw invalid('the keys', 'an array or another iterable', keys);
    const fullKeys = Array.from(keys, (key) => this.fullKey(key));
    return (await readMany(this.leaf, fullKeys, plan)).map(decodeValue) as (T | undefined)[];
  }

  async set(key: string, value: T, options?: WriteOptions): Promise<WriteResult> {
    return this.writeOne(key, encodeValue(value), options);
  }

  async delete(key: string, options?: WriteOptions): Promise<WriteResult> {
    return this.writeOne(key, MISSING, options);
  }

  async setMany(entries: unknown, options?: WriteManyOptions): Promise<WriteResult> {
    const plan = planWriteMany(options, this.criticalWrites);
    this.leaf.admit(plan);
    const mutations = new Map<Key, Mutation>();
    for (const pair of pairsOf(entries)) {
      if (!Array.isArray(pair) || pair.length !== 2) throw invalid('an entry', 'a [key, value] pair', pair);
      const key = this.fullKey(pair[0]);
      mutations.set(key, mutationOf(key, encodeValue(pair[1]), undefined));
      if (mutations.size > MAX_WRITE_KEYS) throw new TiercacheError('TOO_LARGE', 'the limit of a write is 10,000 keys');
    }
    return mutations.size === 0 ? { version: 0 } : this.leaf.write([...mutations.values()], plan);
  }

  /** A read's result in the core's terms, which tell the tier that answered for a missing key too. May throw. */
  find(key: string, options: ReadOptions | undefined): Found | Promise<Found> {
    const plan = planRead(options);
    this.leaf.admit(plan);
    return this.leaf.read(this.fullKey(key), plan);
  }

  private writeOne(key: string, value: Value, options: WriteOptions | undefined): Promise<WriteResult> {
    const plan = planWrite(options, this.criticalWrites);
    this.leaf.admit(plan);
    return this.leaf.write([mutationOf(this.fullKey(key), value, plan.ifVersion)], plan);
  }

  private fullKey(key: unknown): Key {
    if (typeof key !== 'string') throw invalid('a key', 'a string', key);
    return this.prefix + key;
  }
}

function mutationOf(key: Key, { kind, data }: Value, ifVersion: number | undefined): Mutation {
  return { key, kind, data, ifVersion };
}

/** A string is iterable too, but a caller who passes one has made a mistake. */
function isCollection(value: unknown): value is Iterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.iterator in value;
}

function pairsOf(entries: unknown): Iterable<unknown> {
  if (isCollection(entries)) return entries;
  if (isPlainObject(entries)) return Object.entries(entries);
  throw invalid('the entries', '[key, value] pairs, a Map or a plain object', entries);
}
