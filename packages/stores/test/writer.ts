import type { Failure, Ledger, Mutation, Receipt } from '@tiercache/core';
import { openStorage } from '../src/index.ts';

const CACHES = new Map(['default', 'default0', 'other'].map((name) => [name, { store: 'embedded' as const }]));

export function text(name: string, data: string, ifVersion?: number): Mutation {
  return { key: `default/${name}`, kind: 'text', data, ifVersion };
}

/** Plays the database node: gives out versions, and turns callbacks into promises of a failure or `undefined`. */
export async function openWriter(dataDir: string) {
  const opened = await openStorage({ dataDir, caches: CACHES });
  let version = Math.max(0, ...[...opened.recovered.receipts].map((receipt) => receipt.version));
  return {
    opened,
    commit(mutations: Mutation[], fields: Partial<Receipt> = {}) {
      version++;
      const receipt = { client: 'c', seq: version, floor: 0, version, keyChecksums: [], ...fields };
      const cache = mutations[0]?.key.split('/')[0] ?? 'default';
      return new Promise<Failure | undefined>((done) => opened.storage.commit({ cache, mutations, receipt }, done));
    },
    load: (name: string) =>
      new Promise((done) => opened.storage.load(`default/${name}`, (error, entry) => done(error ?? entry))),
    save: (ledger: Ledger) => new Promise((done) => opened.storage.save(ledger, done)),
  };
}
