import type { Commit, Failure, Mutation, Receipt, StoreLoadContext, StoreMetadata } from '@tiercache/core';
import * as codec from '@tiercache/transport/values';
import { openStorage, type StorageOptions } from '../src/index.ts';

const CACHES = new Map(['default', 'default0', 'other'].map((name) => [name, { store: 'embedded' as const }]));

export function text(name: string, data: string, ifVersion?: number): Mutation {
  return { key: `default/${name}`, kind: 'text', data, ifVersion };
}

/** Acts as the database node: assigns versions, and turns callbacks into promises of a failure or `undefined`. */
export async function openWriter(dataDir: string, options: Partial<StorageOptions> = {}) {
  const opened = await openStorage({ dataDir, caches: CACHES, codec, maxBytes: 2 ** 20, ...options });
  const dropped: [string, number][] = [];
  opened.storage.onDrop((key, version) => dropped.push([key, version]));
  let version = Math.max(0, ...[...opened.recovered.receipts].map((receipt) => receipt.version));
  return {
    opened,
    dropped,
    commit(mutations: Mutation[], fields: Partial<Receipt> = {}, more: Partial<Commit> = {}) {
      version++;
      const receipt = { client: 'c', seq: version, lowWatermark: 0, version, keyChecksums: [], ...fields };
      const cache = mutations[0]?.key.split('/')[0] ?? 'default';
      const changes = mutations.map((mutation) => ({ ...mutation, version: receipt.version }));
      const commit = { cache, now: Date.now(), changes, removals: [], fill: false, receipt, ...more };
      return new Promise<Failure | undefined>((done) => opened.storage.commit([commit], (_, error) => done(error)));
    },
    load(name: string, more: Partial<StoreLoadContext> = {}) {
      const assignVersion = () => ({ version: ++version, expiresAt: undefined });
      const context = { now: Date.now(), critical: false, assignVersion, ...more };
      return new Promise((done) =>
        opened.storage.load(`default/${name}`, context, (error, entry) => done(error ?? entry)),
      );
    },
    keys: (cache = 'default') =>
      new Promise((done) => opened.storage.keys(cache, (error, keys) => done(error ?? keys))),
    save: (metadata: StoreMetadata) => new Promise((done) => opened.storage.saveMetadata(metadata, done)),
  };
}
