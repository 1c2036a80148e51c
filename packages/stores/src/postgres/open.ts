/** Opens the store of one url: waits for its lock, takes over, and reads what the last node left. */
import { setTimeout as sleep } from 'node:timers/promises';
import { type CacheRules, cacheOf, type Feed, quote, type Recovered, TiercacheError } from '@tiercache/core';
import type { MemoryTable } from '../memory/table.ts';
import type { CacheOptions, StorageOptions } from '../storage.ts';
import type { DropListener } from '../store.ts';
import { KeyValues } from './key-values.ts';
import { LedgerRow } from './ledger.ts';
import { NodeLock, silenceFor } from './lock.ts';
import { Pool } from './pool.ts';
import { ReceiptRows } from './receipts.ts';
import { Rows } from './rows/rows.ts';
import { DEFAULT_SCHEMA, Schema } from './schema.ts';
import { Connector } from './session.ts';
import { PostgresStore } from './store.ts';
import { withdrawAll, withdrawUnidentified } from './stream/publication.ts';
import { Stream } from './stream/stream.ts';
import { Transactions } from './transactions.ts';

const DEFAULT_TIMEOUT_MS = 5000;
const DEFAULT_LEASE_MS = 2000;
/** Without a standby, how long to go on trying, beyond the time for which a dead node may keep the lock. */
const PATIENCE_MS = 5000;
const RETRY_MS = 200;
/** Apart, so that commits which wait for row locks hold up neither reads nor the ledger and the stream. */
const CONNECTIONS = { readers: 8, writers: 8, chores: 3 };

export interface PostgresOptions extends Pick<StorageOptions, 'codec' | 'standby' | 'leaseMs' | 'signal' | 'report'> {
  readonly url: string;
  /** Tells this store from those of other urls. */
  readonly id: string;
  /** Those with this url. */
  readonly caches: ReadonlyMap<string, CacheOptions>;
  readonly table: MemoryTable;
  readonly onDrop: DropListener;
}

export interface OpenPostgres {
  readonly store: PostgresStore;
  readonly rules: ReadonlyMap<string, CacheRules>;
  readonly recovered: Recovered;
  readonly ledger: LedgerRow;
  readonly lock: NodeLock;
  readonly feed: Feed | undefined;
}

export async function openPostgres(options: PostgresOptions): Promise<OpenPostgres> {
  const { url, caches, standby, leaseMs = DEFAULT_LEASE_MS, signal, report } = options;
  const connector = new Connector(url);
  const schema = schemaOf(caches);
  const silenceMs = silenceFor(leaseMs);
  const giveUpAt = standby ? Infinity : performance.now() + silenceMs + PATIENCE_MS;
  const advice = standby ? '' : '; give each cluster its own "schema", and write one database\'s url in one way';
  const taken = `another database node holds the lock of schema ${quote(schema.name)} in ${connector.place}${advice}`;
  let lock = new NodeLock(connector, schema, silenceMs);
  let reported: string | undefined;
  while (!signal?.aborted) {
    let problem = new TiercacheError('STORE_FAILED', taken);
    try {
      if (await lock.tryAcquire()) return await activate(options, connector, schema, lock);
    } catch (error) {
      problem = connector.refusalOf(error);
      await lock.close();
      lock = new NodeLock(connector, schema, silenceMs);
    }
    if (problem.code === 'INVALID' || performance.now() >= giveUpAt) {
      await lock.close();
      throw problem;
    }
    const { message } = problem;
    if (message !== reported) report?.(standby && message === taken ? 'info' : 'warn', `waiting: ${message}`);
    reported = message;
    await sleep(RETRY_MS);
  }
  await lock.close();
  throw new TiercacheError('CLOSED', `the node was stopped while it waited for ${connector.place}`);
}

async function activate(
  { url, id, caches, table, onDrop, codec, report = () => {} }: PostgresOptions,
  connector: Connector,
  schema: Schema,
  lock: NodeLock,
): Promise<OpenPostgres> {
  const timeoutMs = Math.max(...[...caches.values()].map((cache) => cache.timeoutMs ?? DEFAULT_TIMEOUT_MS));
  const readers = new Pool(connector, CONNECTIONS.readers, timeoutMs);
  const writers = new Pool(connector, CONNECTIONS.writers, timeoutMs, 'SET default_transaction_read_only = on');
  const chores = new Pool(connector, CONNECTIONS.chores, Math.max(timeoutMs, DEFAULT_TIMEOUT_MS));
  let stream: Stream | undefined;
  const disconnect = async () => {
    await stream?.close();
    await Promise.all([readers.close(), writers.close(), chores.close()]);
    await lock.close();
  };
  try {
    const ofRows = new Map([...caches].filter(([, cache]) => cache.table !== undefined || cache.query !== undefined));
    await chores.use((session) => schema.prepare(session, connector.place));
    // First, as this mends the user's own writes even if a cache is about to be refused.
    for (const name of await withdrawUnidentified(chores, schema.name)) {
      report('warn', `table ${name} has lost its replica identity, so it was taken out of the publication`);
    }
    const rows = await Rows.open({ sql: readers, caches: ofRows, table, onDrop, codec });
    const ledger = await LedgerRow.takeOver(chores, schema, lock);
    const receipts = new ReceiptRows(chores, schema);
    const keyValues = new KeyValues(readers, schema, lock, onDrop);
    const recovered = {
      metadata: ledger.saved,
      receipts: await receipts.all(),
      tagged: await keyValues.recoverTags((key) => caches.has(cacheOf(key)) && !ofRows.has(cacheOf(key))),
    };
    const { follower } = rows;
    if (follower.caches.length > 0) {
      stream = await Stream.open({ url, schema: schema.name, sql: chores, follower, report });
    } else {
      await withdrawAll(chores, schema.name);
    }
    const transactions = new Transactions({ connector, writers, chores, schema, lock, receipts });
    const hasKeyValues = ofRows.size < caches.size;
    const connect = () => connector.connect(timeoutMs, '');
    const parts = { lock, ledger, receipts, transactions, keyValues, hasKeyValues, rows, onDrop, connect, disconnect };
    const rules = new Map<string, CacheRules>();
    for (const [cache, { ttlMs, capture }] of caches) {
      const own = rows.has(cache) && {
        canonicalKey: rows.spell(cache),
        maxTtlMs: capture === 'none' ? ttlMs : undefined,
      };
      rules.set(cache, { store: id, durable: true, readThrough: rows.has(cache), ttlMs, ...own });
    }
    return { store: new PostgresStore(parts), rules, recovered, ledger, lock, feed: stream };
  } catch (error) {
    await disconnect();
    throw error;
  }
}

function schemaOf(caches: ReadonlyMap<string, CacheOptions>): Schema {
  const names = new Set([...caches.values()].map(({ schema }) => schema ?? DEFAULT_SCHEMA));
  if (names.size > 1) {
    const found = [...names].map((name) => quote(name)).join(' and ');
    throw new TiercacheError('INVALID', `caches with one url must have one schema, but have ${found}`);
  }
  return new Schema([...names][0] ?? DEFAULT_SCHEMA);
}
