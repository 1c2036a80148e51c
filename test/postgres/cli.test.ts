import { mkdtemp, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { formatCluster, loadCluster } from '@tiercache/server/config';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { CliProcess, runCli } from '../support/cli.ts';
import { listenOnFreePort } from '../support/ports.ts';
import { until } from '../support/wait.ts';
import { sharedPostgres } from './server.ts';

const WAIT_MS = 45_000;
const sample = (name) => readFile(new URL(`../../docker/${name}`, import.meta.url), 'utf8');

let dir: string;
let db;
let env: Record<string, string>;
const processes: CliProcess[] = [];

function launch(args) {
  const command = new CliProcess(args, { env });
  processes.push(command);
  return command;
}

/** The shop's caches, on a small tree with a standby. */
async function launchShop(name, moreCaches = {}) {
  const { caches } = parse(await sample('shop.yaml'));
  const tree = { l1: 1, l2PerL1: 1, clients: 0, standby: true };
  const keyValue = { store: 'postgres', url: caches.products.url };
  const file = join(dir, `${name}.yaml`);
  await writeFile(file, stringify({ tree, caches: { ...caches, default: keyValue, ...moreCaches } }));
  return launch(['up', '--config', file, '--base-port=0', '--data-dir', join(dir, name), '--json', '--log-level=info']);
}

beforeAll(async () => {
  dir = await mkdtemp(join(tmpdir(), 'tiercache-shop-'));
  db = await sharedPostgres().createDatabase();
  await db.query(await sample('shop.sql'));
  const url = new URL(db.url);
  url.password ||= 'not-for-the-log';
  env = { DATABASE_URL: url.href };
});

afterAll(async () => {
  await Promise.all(processes.map((command) => command.end('SIGTERM')));
  await rm(dir, { recursive: true, force: true });
});

test('up ends with the reason if a table is missing', async () => {
  const up = await launchShop('wrong', {
    gone: { store: 'postgres', url: `\${DATABASE_URL}`, table: 'no_such_table' },
  });
  const { code, stderr } = await up.exited;
  expect(stderr).toMatch(/db could not start: .*no_such_table/);
  expect(code).toBe(2);
});

test.each([false, true])('SIGTERM ends the wait for a silent Postgres (standby: %s)', async (standby) => {
  let dialled = false;
  const silent = createServer((socket) => {
    dialled = true;
    socket.on('error', () => {}).resume();
  });
  const address = await listenOnFreePort(silent);
  onTestFinished(() => void silent.close());
  const file = join(dir, 'silent.yaml');
  const caches = { default: { store: 'postgres', url: `postgres://ada:hunter2@${address}/shop` } };
  await writeFile(file, stringify({ tree: { standby }, caches }));
  await writeFile(file, formatCluster(await loadCluster(file, { basePort: 0, dataDir: join(dir, 'silent') })));

  const node = launch(['node', '--config', file, '--id', 'db']);
  await until('the node dials Postgres', () => dialled || !node.running, WAIT_MS);
  const { code, stderr } = await node.end('SIGTERM');
  expect(code, stderr).toBe(0);
  expect(stderr).not.toContain('hunter2');
});

describe('the sample shop', () => {
  let up: CliProcess;
  let cluster;
  const node = (id) => cluster.nodes.find((candidate) => candidate.id === id);
  // Without DATABASE_URL, which only a database node needs.
  const run = (...args) => runCli(args, { env: { TIERCACHE_CONNECT: node('l2-1').address } });

  async function json(...args) {
    const { code, stdout, stderr } = await run(...args, '--json');
    expect(code, stdout + stderr).toBe(0);
    return JSON.parse(stdout);
  }
  const read = (cache, key) => json('read', '--cache', cache, key);

  function healthBecomes(expected) {
    const health = async () => {
      const { nodes } = await json('status', '--config', cluster.config);
      return Object.fromEntries(nodes.map(({ id, health }) => [id, health]));
    };
    return expect
      .poll(health, { timeout: WAIT_MS, interval: 300 })
      .toEqual({ 'l1-1': 'serving', 'l2-1': 'serving', ...expected });
  }

  beforeAll(async () => {
    const query = 'SELECT quantity FROM orders WHERE id = $1';
    up = await launchShop('shop', {
      quantity: { store: 'postgres', url: `\${DATABASE_URL}`, query, dependsOn: ['stock'] },
    });
    await until('up prints its line', () => up.stdout.endsWith('\n') || !up.running, WAIT_MS);
    expect(up.running, up.stderr).toBe(true);
    cluster = JSON.parse(up.stdout);
  });

  test('starts with db active and db-2 standing by', async () => {
    expect(cluster.nodes.filter(({ standby }) => standby).map(({ id }) => id)).toEqual(['db-2']);
    const { stdout } = await run('status');
    expect(stdout).toMatch(/^db +\S+ +serving.*\n└─ l1-1.*\n.*l2-1.*\ndb-2 +\S+ +standby/m);
    expect(stdout).toContain('3 of 4 nodes are serving. Standing by: db-2.');
    expect(await readFile(cluster.config, 'utf8')).toContain(`url: \${DATABASE_URL}`);
    expect((await stat(cluster.config)).mode & 0o777).toBe(0o600);
  });

  test('reads rows and queries, follows SQL, and passes check', async () => {
    expect((await read('products', '1')).value).toEqual({ id: 1, name: 'Green tea', price: '4.50' });
    expect((await read('stock', '[1,"north"]')).value.quantity).toBe(120);
    expect((await read('basket', 'grace')).value).toEqual([{ name: 'Cup', quantity: 4, total: '25.00' }]);
    expect((await run('read', '--cache', 'products', '4')).code).toBe(1);

    await db.query(`UPDATE products SET price = 7 WHERE id = 3; INSERT INTO products VALUES (4, 'Tray', 9)`);
    await json('sync');
    expect((await read('basket', 'grace')).value[0].total).toBe('28.00');
    expect((await read('products', '4')).value.name).toBe('Tray');

    const { faults, nodes } = await json('check');
    expect(faults).toEqual([]);
    expect(nodes.map(({ id, copies }) => [id, copies > 0])).toEqual([
      ['l1-1', true],
      ['l2-1', true],
    ]);
  });

  test('writes a row, or gives the reason of Postgres', async () => {
    const write = (row) => run('crit-write', '--cache', 'stock', '[2,"south"]', '--kind=json', JSON.stringify(row));
    const refused = await write({ quantity: -1 });
    expect([refused.code, refused.stderr]).toEqual([3, expect.stringContaining('stock_quantity_check')]);
    const malformed = await run('write', '--cache', 'products', '2', '--kind=json', '{name');
    expect([malformed.code, malformed.stderr]).toEqual([2, expect.stringContaining('needs a value that is JSON')]);
    expect((await write({ quantity: 5 })).code).toBe(0);
    const input = `begin\nwrite --cache products 5 --kind json '{"name":"Café","price":"3"}'\ncommit\n`;
    expect((await runCli(['shell', '--connect', node('l2-1').address], { input })).code).toBe(0);
    expect(await db.query('SELECT name FROM products WHERE id = 5')).toEqual([{ name: 'Café' }]);
    expect(await db.query(`SELECT quantity FROM stock WHERE (product, warehouse) = (2, 'south')`)).toEqual([
      { quantity: 5 },
    ]);
  });

  test('check finds the stale copies of a query that depends on the wrong table', async () => {
    expect((await read('quantity', '1')).value).toEqual([{ quantity: 2 }]);
    await db.query('UPDATE orders SET quantity = 3 WHERE id = 1');
    const { code, stdout } = await run('check', '--cache', 'quantity');
    expect(stdout).toMatch(/^FAULT on l2-1, .*stale: .*2.*3.* in Postgres$/m);
    expect(code).toBe(1);
    await json('clear', '--cache', 'quantity');
  });

  test('db-2 takes over from a killed db, which comes back as the standby', async () => {
    await json('crit-write', 'greeting', 'hello');
    process.kill(node('db').pid, 'SIGKILL');
    await db.query('UPDATE products SET price = 5 WHERE id = 1');
    await healthBecomes({ db: 'down', 'db-2': 'serving' });
    expect((await read('default', 'greeting')).value).toBe('hello');
    expect((await read('products', '1')).value.price).toBe('5.00');

    launch(['node', '--config', cluster.config, '--id', 'db']);
    await healthBecomes({ db: 'standby', 'db-2': 'serving' });
    expect((await run('status')).stdout).toMatch(/^db-2 .*\n└─ l1-1(?!.*failed over)/m);
    expect((await json('check')).ok).toBe(true);
    expect(await json('inspect', 'db', '--key', 'greeting')).toMatchObject({
      id: 'db-2',
      entries: [{ value: 'hello' }],
    });
  });

  test('a crash hands over, and recovery leads to standing by', async () => {
    await json('crash', 'db-2');
    await healthBecomes({ db: 'serving', 'db-2': 'crashed' });
    await json('recover', 'db-2');
    await json('crash', 'db-2');
    await json('recover', 'db-2');
    await healthBecomes({ db: 'serving', 'db-2': 'standby' });
  });

  test('a frozen node is deposed, stands by when it wakes, and stops cleanly', async () => {
    const first = processes.at(-1);
    first.child.kill('SIGSTOP');
    try {
      await healthBecomes({ db: 'down', 'db-2': 'serving' });
    } finally {
      first.child.kill('SIGCONT');
    }
    await healthBecomes({ db: 'standby', 'db-2': 'serving' });
    expect((await read('default', 'greeting')).value).toBe('hello');

    const ends = [await first.end('SIGTERM'), await up.end('SIGTERM')];
    expect(ends.map(({ code }) => code)).toEqual([0, 0]);
    expect(first.stderr).toContain('another database node has taken over');
    expect(first.stderr + up.stderr).not.toContain(`:${new URL(env.DATABASE_URL).password}@`);
  });
});
