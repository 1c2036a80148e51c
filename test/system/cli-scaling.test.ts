/** The commands on one cluster with a ring and a scattered cache, started by `up`. The tests depend on their order. */
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from '@tiercache/client';
import { AdminClient } from '@tiercache/transport/services';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { CliProcess, eventually, reservePort, runCli, until } from '../support/index.ts';

const FILE = `
routing: ring
nodes: { db: {}, l1-1: {}, l1-2: { weight: 2 }, l2-1: {}, l2-2: {}, client-1: {} }
caches: { carts: { store: scattered } }
`;
const KEYS = Array.from({ length: 200 }, (_, i) => `key-${i}`);

let dir;
let up;
let started;
let extraL1;
let client;
let database;

const l2s = () => started.nodes.filter(({ role }) => role === 'l2').map(({ address }) => address);
const cli = (...args) => runCli(args, { env: { TIERCACHE_CONNECT: l2s().join(',') } });

async function json(...args) {
  const { code, stdout, stderr } = await cli(...args, '--json');
  expect(code, stdout + stderr).toBe(0);
  return JSON.parse(stdout);
}

/** Polls the database directly first, which is far cheaper than running a command for each poll. */
async function settledWith(...ids) {
  const expected = { settled: true, view: { members: ids.map((id) => ({ id })) } };
  await eventually(async () => expect(await database.status()).toMatchObject(expected));
  await eventually(async () => expect(await json('status')).toMatchObject(expected));
}

beforeAll(async () => {
  dir = await mkdtemp(join(tmpdir(), 'tiercache-scaling-'));
  const file = join(dir, 'cluster.yaml');
  await writeFile(file, FILE);
  up = new CliProcess(['up', '--config', file, '--base-port', '0', '--data-dir', dir, '--json', '--no-console']);
  await until('up prints its line', () => up.stdout.endsWith('\n') || !up.running, 50_000);
  expect(up.running, up.stderr).toBe(true);
  started = JSON.parse(up.stdout);
  database = new AdminClient(started.nodes[0].address);
}, 60_000);

afterAll(async () => {
  database?.close();
  await client?.close();
  await extraL1?.end();
  await up?.end('SIGTERM');
  await rm(dir, { recursive: true, force: true });
});

test('up is ready only once the ring is whole and settled', async () => {
  expect(started.nodes.map(({ role }) => role)).not.toContain('console');
  const { nodes, ...summary } = await json('status');
  const members = [
    { id: 'l1-1', weight: 1 },
    { id: 'l1-2', weight: 2 },
  ];
  expect(summary).toMatchObject({ settled: true, possibleLosses: 0, view: { members } });
  for (const { lanes } of nodes.filter(({ role }) => role === 'l2')) expect(lanes).toEqual(['l1-1', 'l1-2']);
  expect(JSON.stringify(nodes)).not.toContain('/scattered');

  const { stdout } = await cli('status');
  expect(stdout).toMatch(/└─ \(ring\)\n +├─ l2-1 /);
  expect(stdout).toMatch(/View \d+ has l1-1, l1-2 \(weight 2\)\. Settled: every/);
  expect(stdout).not.toMatch(/library client|failed over/);
});

test.each([[[]], [['--via', 'client-1']]])('--trace names the L1 that was used, with %j', async (via) => {
  const l1 = expect.stringMatching(/^l1-[12]$/);
  const path = async (...args) => (await json(...args, '--trace', ...via)).path.slice(2);
  const written = await path('write', 'traced', 'v');
  expect(written).toEqual([l1, 'db']);
  expect(await path('crit-read', 'traced')).toEqual(written);
  expect(await path('write', 'traced', 'v', '--cache', 'carts')).toEqual([l1]);
  expect(await path('read', 'traced', '--cache', 'carts')).toEqual([l1]);
});

test('replay reads through the ring, and check finds every copy right', async () => {
  client = await connect({ endpoints: l2s() });
  await client.cache('carts').setMany(KEYS.map((key) => [key, key]));
  const trace = join(dir, 'trace.txt');
  await writeFile(trace, KEYS.join('\n'));
  await json('replay', trace, '--write-first', '--clients', '2');
  await json('delete', 'traced', '--cache', 'carts');

  const { ok, nodes, scattered } = await json('check');
  expect({ ok, scattered }).toMatchObject({ ok: true, scattered: { state: 'checked', faults: [] } });
  expect(scattered.copies).toBeGreaterThanOrEqual(2 * KEYS.length);
  for (const { id, copies } of nodes) if (id !== 'client-1') expect(copies, id).toBeGreaterThan(0);
});

test('inspect shows a primary and a replica, and nothing elsewhere', async () => {
  const entries = async (id) => (await json('inspect', id, '--cache', 'carts', '--key', KEYS[0])).entries;
  const found = (await Promise.all(['db', 'l1-1', 'l1-2', 'l2-1'].map(entries))).flat();
  expect(found.map(({ state, value }) => `${state} ${value}`).sort()).toEqual(['backup key-0', 'primary key-0']);
  expect((await cli('inspect', 'l1-1')).stdout).toMatch(/carts\/"traced".*\(tombstone\)/);
});

test('an L1 that is in no other file joins, and the commands find it', async () => {
  const { address, release } = await reservePort();
  const file = parse(await readFile(started.config, 'utf8'));
  file.nodes['l1-3'] = { address };
  await writeFile(join(dir, 'larger.yaml'), stringify(file));
  extraL1 = new CliProcess(['node', '--config', join(dir, 'larger.yaml'), '--id', 'l1-3', '--log-level', 'debug']);
  await settledWith('l1-1', 'l1-2', 'l1-3').finally(release);

  expect((await cli('status', '--config', started.config)).stdout).toMatch(/l1-3 .* serving .* scattered: [1-9]/);
  expect((await json('inspect', 'l1-3', '--cache', 'carts')).entries).not.toEqual([]);
  expect(await json('check')).toMatchObject({ scattered: { state: 'checked', faults: [] } });
  expect(extraL1.stderr).toMatch(/transfer.*surveys=/);
});

test('a crashed L1 unsettles the cluster until its keys have two copies again', async () => {
  await json('crash', 'l1-3');
  const { settled, view } = await json('status');
  expect(settled && view.members.length === 3).toBe(false);
  await settledWith('l1-1', 'l1-2');
  expect(await json('check', '--cache', 'carts')).toMatchObject({ scattered: { state: 'checked', faults: [] } });
  for (const key of KEYS) expect(await client.cache('carts').get(key)).toBe(key);
  expect(await json('status')).toMatchObject({ possibleLosses: 0 });
});

test('two failures before it has settled are a possible loss, in status and in the log', async () => {
  // Now that l1-3 has left the view, only its own cluster file has its address.
  await json('recover', 'l1-3', '--config', join(dir, 'larger.yaml'));
  await settledWith('l1-1', 'l1-2', 'l1-3');
  process.kill(started.nodes.find(({ id }) => id === 'l1-1').pid, 'SIGKILL');
  await extraL1.end();
  await eventually(async () => expect((await database.status()).view.members).toHaveLength(1));
  expect((await cli('status')).stdout).toMatch(/with one L1.*\nPOSSIBLE LOSS/);
  expect(up.stderr).toMatch(/error.*may have lost writes/i);
  expect(await json('check')).toMatchObject({ ok: true, scattered: { state: 'unsettled' } });
});
