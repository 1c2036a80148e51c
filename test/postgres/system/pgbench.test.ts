import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { CHAIN, eventually, until, useCluster } from '../../support/index.ts';
import { postgresProgram, startPostgres } from '../server.ts';
import { holdNear, keepRunning } from './support.ts';

const HOT_ACCOUNTS = 50;
/** The built-in script spreads over 100,000 accounts, and so would seldom change one that is cached. */
const HOT_SCRIPT = `\\set aid random(1, ${HOT_ACCOUNTS})
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;`;
const TOTAL = 'SELECT sum(tbalance)::int AS total FROM pgbench_tellers WHERE bid = $1';
const TABLES = [
  { name: 'accounts', key: 'aid', count: HOT_ACCOUNTS },
  { name: 'tellers', key: 'tid', count: 10 },
  { name: 'branches', key: 'bid', count: 1 },
];

const server = await startPostgres();
afterAll(() => server.stop());
const db = await server.createDatabase();
await promisify(execFile)(postgresProgram('pgbench'), ['--initialize', '--quiet', db.url]);

const postgres = { store: 'postgres', url: db.url };
const cluster = useCluster({
  nodes: { ...CHAIN, 'db-2': {} },
  file: {
    caches: {
      default: postgres,
      total: { ...postgres, query: TOTAL, dependsOn: ['pgbench_tellers'] },
      ...Object.fromEntries(TABLES.map(({ name, key }) => [name, { ...postgres, table: `pgbench_${name}`, key }])),
    },
  },
});

const keysUpTo = (count) => Array.from({ length: count }, (_, index) => String(index + 1));
const transactions = async () => (await db.query('SELECT count(*)::int FROM pgbench_history'))[0].count;

function startPgbench() {
  const flags = ['--no-vacuum', '--client=2', '--rate=300', '--time=120', '--builtin=tpcb-like', '--file=-'];
  const child = spawn(postgresProgram('pgbench'), [...flags, db.url], { stdio: ['pipe', 'ignore', 'ignore'] });
  child.stdin.end(HOT_SCRIPT);
  const exited = once(child, 'exit');
  onTestFinished(async () => {
    child.kill();
    await exited;
  });
}

async function readAll(client) {
  const tables = TABLES.map(({ name, count }) => client.cache(name).getMany(keysUpTo(count)));
  return Promise.all([...tables, client.cache('total').get('1')]);
}

/** Each of pgbench's transactions starts with an account, so this lock holds it still between two of them. */
async function expectMatch(client) {
  const session = await db.connect();
  try {
    await session.query('BEGIN; LOCK pgbench_accounts IN SHARE MODE');
    await client.sync({ timeout: '30s' });
    const cached = await readAll(client);
    const stored = [];
    for (const { name, key, count } of TABLES) {
      stored.push((await session.query(`SELECT * FROM pgbench_${name} WHERE ${key} <= ${count} ORDER BY ${key}`)).rows);
    }
    expect(cached).toEqual([...stored, (await session.query(TOTAL, [1])).rows]);
    // Without this check, the comparison could pass merely because nothing is cached.
    await holdNear(client.cache('branches'), 1);
  } finally {
    await session.end();
  }
}

test('rows read after a sync match Postgres under pgbench, through a restart of Postgres and a kill of the node', async () => {
  const client = await cluster.connect('l2-1');
  // Its loads race with pgbench's commits, and leave the copies that the comparisons then find.
  const reader = keepRunning([
    () =>
      readAll(client).catch((error) => {
        if (!['STORE_FAILED', 'UNAVAILABLE'].includes(error.code)) throw error;
      }),
  ]);
  onTestFinished(() => reader.stop());
  async function compareOften() {
    for (let round = 0; round < 5; round++) {
      const before = await transactions();
      await until('pgbench has gone on', async () => (await transactions()) > before + 20);
      await expectMatch(client);
    }
  }

  startPgbench();
  await compareOften();

  await server.restart('immediate');
  startPgbench();
  await eventually(() => client.cache('branches').get('1', { critical: true }));
  await compareOften();

  await (await eventually(() => cluster.activeDatabase())).kill();
  await compareOften();
}, 120_000);
