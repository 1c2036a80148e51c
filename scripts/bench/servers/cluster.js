import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { stringify } from 'yaml';

export const CLI = fileURLToPath(new URL('../../../dist/cli.js', import.meta.url));

export const LEASE_MS = 2000;

/** Starts the `nodes` given, or a tree with no client nodes, and returns its nodes as `tiercache up --json` lists them. */
export async function startCluster(scope, { l1, l2PerL1, ...rest }, cli = CLI) {
  const folder = scope.folder();
  const file = join(folder, 'bench.yaml');
  const tree = rest.nodes ? undefined : { l1, l2PerL1, clients: 0 };
  writeFileSync(file, stringify({ lease: `${LEASE_MS}ms`, tree, ...rest }));
  const args = [cli, 'up', '--config', file, '--base-port', '0', '--data-dir', join(folder, 'data'), '--json'];
  args.push('--no-console');
  return JSON.parse(await scope.serve(process.execPath, args, /^\{/)).nodes;
}

/** What `tiercache status --json` says of the nodes that `startCluster` gave. */
export async function statusOf([{ address }]) {
  const { stdout } = await promisify(execFile)(process.execPath, [CLI, 'status', '--connect', address, '--json']);
  return JSON.parse(stdout);
}
