import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect } from 'vitest';
import type { Cache } from '../../support/cluster.ts';
import { connectTo, eventually, listenOnFreePort, TcpProxy } from '../../support/index.ts';
import type { TestDatabase } from '../server.ts';

let lastId = 0;

/** A row's id that no other test of the file uses. */
export const freshId = () => ++lastId;

/** Reads until the near cache answers, so that a later fresh read shows an invalidation and not a miss. */
export function holdNear(cache: Cache, key: string | number) {
  return eventually(async () => {
    const entry = await cache.getEntry(String(key));
    expect(entry?.source).toBe('near');
    return entry;
  });
}

export function slotsOf(db: TestDatabase) {
  return db.query('SELECT slot_name FROM pg_replication_slots WHERE database = current_database()');
}

/** Stands before a database, and sends replication connections through one proxy and all others through another. */
export async function splitProxy(db: TestDatabase) {
  const url = new URL(db.url);
  const [replication, sql] = await Promise.all([TcpProxy.start(url.host), TcpProxy.start(url.host)]);
  let sent = '';
  const server = createServer({ noDelay: true }, async (client) => {
    client.on('error', () => {});
    const [startup] = await once(client, 'data').catch(() => []);
    if (!startup) return;
    const replicates = startup.includes('\0replication\0');
    const onward = connectTo((replicates ? replication : sql).address).on('error', () => client.destroy());
    onward.write(startup);
    client
      .on('close', () => onward.end())
      .pipe(onward)
      .pipe(client);
    if (replicates) return;
    client.on('data', (chunk) => {
      sent += chunk.toString('latin1');
    });
  });
  url.host = await listenOnFreePort(server);
  return {
    url: url.href,
    replication,
    sql,
    /** How often this text has gone to Postgres, in a statement or as a parameter. */
    timesSent: (text: string) => sent.split(text).length - 1,
    close() {
      replication.close();
      sql.close();
      server.close();
    },
  };
}

/** Repeats each step until `stop`, which rejects if any step has. */
export function keepRunning(steps: readonly (() => Promise<unknown>)[]) {
  let running = true;
  const loops = Promise.all(
    steps.map(async (step) => {
      while (running) await step();
    }),
  );
  loops.catch(() => {
    running = false;
  });
  return {
    get running() {
      return running;
    },
    async stop() {
      running = false;
      await loops;
    },
  };
}
