import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'tiercache';
import { stringify } from 'yaml';
import { startRemote } from '../remote.js';
import { CLI, LEASE_MS, statusOf } from '../servers/cluster.js';
import { freePort, HOST } from '../servers/port.js';

const PROBE = ['--expose-gc', '--import', new URL('footprint-probe.js', import.meta.url).href];
const WORKER = new URL('footprint-worker.js', import.meta.url);

/**
 * Starts a database that holds `keyCount` entries, an L1, and an L2 for each of `l2Bytes`, with that as its `maxBytes`.
 * Only the L2s are measured, so the entries are in memory and the L1 keeps no copies, which makes filling quick.
 */
export async function startProbedL2s(scope, keyCount, l2Bytes) {
  const folder = scope.folder();
  const nodes = {
    db: { maxBytes: '512mb', dataDir: join(folder, 'data') },
    'l1-1': {},
    ...Object.fromEntries(l2Bytes.map((maxBytes, index) => [`l2-${index + 1}`, { maxBytes }])),
  };
  for (const node of Object.values(nodes)) node.address = `${HOST}:${await freePort()}`;
  const file = join(folder, 'bench.yaml');
  const caches = { default: { store: 'memory', placement: ['l2', 'client'] } };
  writeFileSync(file, stringify({ lease: `${LEASE_MS}ms`, nodes, caches }));

  async function start(id) {
    const { address } = nodes[id];
    const probe = startRemote(scope, CLI, ['node', '--config', file, '--id', id, '--log-level', 'error'], PROBE);
    await (await connect({ endpoints: [address], nearCache: false })).close();
    const status = async () => (await statusOf([{ address }])).nodes.find((node) => node.id === id);
    return { address, probe, status };
  }
  const database = await start('db');
  await start('l1-1');
  const l2s = await Promise.all(l2Bytes.map((_, index) => start(`l2-${index + 1}`)));
  await (await startClients(scope, database))('writeAll', keyCount);
  return l2s;
}

export async function startClients(scope, { address }, { count = 1, nearCache = false } = {}) {
  const call = startRemote(scope, WORKER);
  await call('open', { address, count, nearCache });
  return call;
}
