import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';

const CLI = fileURLToPath(new URL('../../../dist/cli.js', import.meta.url));

export const LEASE_MS = 2000;

/** Starts a cluster with no client nodes, and returns its nodes as `tiercache up --json` lists them. */
export async function startCluster(scope, { l1, l2PerL1, caches }) {
  const folder = scope.folder();
  const file = join(folder, 'bench.yaml');
  writeFileSync(file, stringify({ lease: `${LEASE_MS}ms`, tree: { l1, l2PerL1, clients: 0 }, caches }));
  const args = [CLI, 'up', '--config', file, '--base-port', '0', '--data-dir', join(folder, 'data'), '--json'];
  return JSON.parse(await scope.serve(process.execPath, args, /^\{/)).nodes;
}
