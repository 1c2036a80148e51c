import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'tiercache';
import { stringify } from 'yaml';
import type { Scope } from '../scope.js';
import { CLI, LEASE_MS } from '../servers/cluster.js';
import { freePort, HOST } from '../servers/port.js';

export const JOB_CACHE = 'default';
export const OTHER_CACHE = 'other';

export type Tree = Awaited<ReturnType<typeof startTree>>;

/** Starts a database node, an L1 and two L2s as separate commands, so that the database node can be restarted. */
export async function startTree(scope: Scope) {
  const folder = scope.folder();
  const listed = async () => ({ address: `${HOST}:${await freePort()}` });
  const nodes = {
    db: { ...(await listed()), dataDir: join(folder, 'data') },
    'l1-1': await listed(),
    'l2-1': await listed(),
    'l2-2': await listed(),
  };
  const file = join(folder, 'bench.yaml');
  writeFileSync(file, stringify({ lease: `${LEASE_MS}ms`, nodes, caches: { [JOB_CACHE]: {}, [OTHER_CACHE]: {} } }));

  /** Resolves once the node has answered a read. */
  async function start(id: keyof typeof nodes) {
    const args = [CLI, 'node', '--config', file, '--id', id, '--log-level', 'error'];
    const child = spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'inherit'] });
    scope.adopt(child);
    const client = await connect({ endpoints: [nodes[id].address], nearCache: false, timeout: '1m' });
    await client.cache(OTHER_CACHE).get('absent');
    await client.close();
    return child;
  }

  let database = await start('db');
  await start('l1-1');
  await Promise.all([start('l2-1'), start('l2-2')]);
  return {
    callerAddress: nodes['l2-1'].address,
    bystanderAddress: nodes['l2-2'].address,
    databasePid: () => database.pid,
    /** Resolves with the milliseconds from the new process's start until it answered a read. */
    async restartDatabase(): Promise<number> {
      database.kill();
      await once(database, 'exit');
      const startedAt = performance.now();
      database = await start('db');
      return performance.now() - startedAt;
    },
  };
}
