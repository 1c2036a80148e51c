import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect } from 'vitest';
import { stringify } from 'yaml';
import { CliProcess } from '../support/cli.ts';
import { until } from '../support/wait.ts';

/** `tiercache up` on free ports, shared by the tests of a file. `file` holds keys of the cluster file. */
export function useUp(args: readonly string[] = [], file?: object) {
  const cluster = { url: '', config: '', nodes: [] as { id: string; pid: number }[] };
  let dir: string;
  let command: CliProcess;
  beforeAll(async () => {
    dir = await mkdtemp(join(tmpdir(), 'tiercache-browser-'));
    const config = join(dir, 'given.yaml');
    if (file) await writeFile(config, stringify(file));
    const given = file ? ['--config', config] : [];
    command = new CliProcess(['up', '--base-port', '0', '--data-dir', join(dir, 'data'), '--json', ...given, ...args]);
    await until('up prints its line', () => command.stdout.endsWith('\n') || !command.running, 80_000);
    expect(command.running, command.stderr).toBe(true);
    const started = JSON.parse(command.stdout);
    Object.assign(cluster, { url: started.console, config: started.config, nodes: started.nodes });
  });
  afterAll(async () => {
    await command?.end('SIGTERM');
    await rm(dir, { recursive: true, force: true });
  });
  return cluster;
}
