import {
  bytesOf,
  type Check,
  cacheOf,
  entryOf,
  type Key,
  MAX_WRITE_BYTES,
  MAX_WRITE_KEYS,
  type Mutation,
  nameOf,
  type ReadResult,
  TiercacheError,
} from '@tiercache/core';
import { asIs, type ClientNode } from '../client-node.ts';
import { requireKey } from '../entries.ts';
import type { ReadPlan } from '../options.ts';

/** Is called before the first read of each key that the commit will check. The read waits for the promise, if any. */
export type BeforeRead = (key: Key) => Promise<void> | undefined;

/** What one transaction has read and means to write, within the limits of a commit. */
export class Workspace {
  private readonly writes = new Map<Key, Mutation>();
  /** Each key's first read, under `serializable`. */
  private readonly reads = new Map<Key, Promise<ReadResult>>();
  private readonly keys = new Set<Key>();
  private bytes = 0;
  private sealed = false;

  constructor(
    private readonly node: ClientNode,
    private readonly serializable: boolean,
    private readonly beforeRead?: BeforeRead,
  ) {}

  read(key: Key, plan: ReadPlan): ReadResult | Promise<ReadResult> {
    const written = this.writes.get(key);
    if (written) return { type: 'found', entry: entryOf(written, 0), source: 'client', stale: false };
    if (!this.serializable) return this.node.read(cacheOf(key), nameOf(key), plan, asIs);
    const earlier = this.reads.get(key);
    if (earlier) return earlier;

    this.admitReads([key]);
    const read = () => this.node.read(cacheOf(key), nameOf(key), plan, asIs);
    const first = this.beforeRead?.(key)?.then(read) ?? Promise.resolve(read());
    this.keys.add(key);
    this.reads.set(key, first);
    // A read that failed showed nothing, so it needs no check and may be tried again.
    first.catch(() => this.reads.delete(key));
    return first;
  }

  /** Throws unless the keys could all be read. */
  admitReads(keys: readonly Key[]): void {
    if (!this.serializable) return;
    if (this.sealed && keys.some((key) => !this.reads.has(key) && !this.writes.has(key))) {
      throw new TiercacheError('INVALID', 'a serializable transaction cannot read a new key after prepare');
    }
    this.makeRoom(keys);
  }

  /** Buffers all of the mutations, or throws and buffers none. Their keys must be distinct. */
  write(mutations: readonly Mutation[]): void {
    if (this.sealed) throw new TiercacheError('INVALID', 'a transaction cannot write after prepare');
    this.makeRoom(mutations.map(({ key }) => key));
    const replaced = mutations.flatMap(({ key }) => this.writes.get(key) ?? []);
    const bytes = this.bytes + bytesOf(mutations) - bytesOf(replaced);
    if (bytes > MAX_WRITE_BYTES) {
      throw new TiercacheError('TOO_LARGE', `the transaction would write ${bytes} bytes, and the limit is 32 MiB`);
    }
    this.bytes = bytes;
    for (const mutation of mutations) {
      this.keys.add(mutation.key);
      this.writes.set(mutation.key, mutation);
    }
  }

  /** Accepts no more writes or new reads. Reads under way are awaited and checked, because their callers see them. */
  async seal(): Promise<{ mutations: Mutation[]; checks: Check[] }> {
    this.sealed = true;
    const checks: Check[] = [];
    for (const [key, read] of this.reads) {
      const entry = (await read.catch(() => undefined))?.entry;
      if (entry) checks.push({ key, version: entry.kind === 'missing' ? 0 : entry.version });
    }
    return { mutations: [...this.writes.values()], checks };
  }

  private makeRoom(keys: readonly Key[]): void {
    const added = new Set(keys.filter((key) => !this.keys.has(key)));
    for (const key of added) requireKey(key);
    if (this.keys.size + added.size > MAX_WRITE_KEYS) {
      throw new TiercacheError('TOO_LARGE', 'the limit of a transaction is 10,000 keys, read and written together');
    }
  }
}
