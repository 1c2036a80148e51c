import { mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { CliProcess, runCli } from '../support/cli.ts';
import { listenOnFreePort } from '../support/ports.ts';
import { eventually, until } from '../support/wait.ts';

const SMALLEST = ['--l1', '1', '--l2-per-l1', '1', '--clients', '0'];

async function scratch() {
  const dir = await mkdtemp(join(tmpdir(), 'tiercache-up-'));
  onTestFinished(() => rm(dir, { recursive: true, force: true }));
  return dir;
}

function launch(args) {
  const command = new CliProcess(args);
  onTestFinished(async () => void (await command.end('SIGTERM')));
  return command;
}

async function up(dir, shape = SMALLEST) {
  const command = launch(['up', '--base-port', '0', '--data-dir', dir, '--json', ...shape]);
  await until('up prints its line', () => command.stdout.endsWith('\n') || !command.running, 50_000);
  expect(command.running, command.stderr).toBe(true);
  const { config, nodes, console: url } = JSON.parse(command.stdout);
  return { command, config, nodes, url, pid: (id) => nodes.find((node) => node.id === id).pid };
}

function exists(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

test('up starts the default tree, survives a killed node, and stops all, a paused node included', async () => {
  const { command, config, nodes, url, pid } = await up(await scratch(), []);
  const tree = [
    ['db', undefined],
    ['l1-1', 'db'],
    ['l1-2', 'db'],
    ['l2-1', 'l1-1'],
    ['l2-2', 'l1-1'],
    ['l2-3', 'l1-2'],
    ['l2-4', 'l1-2'],
    ['client-1', expect.stringMatching(/^l2-/)],
    ['client-2', expect.stringMatching(/^l2-/)],
    ['console', undefined],
  ];
  expect(nodes.map(({ id, parent }) => [id, parent])).toEqual(tree);
  expect(new Set(nodes.map((node) => node.pid)).size).toBe(10);
  expect(nodes.at(-1)).toMatchObject({ role: 'console', address: url.replace('http://', '') });
  await eventually(async () => {
    const status = JSON.parse((await runCli(['status', '--config', config, '--json'])).stdout);
    expect(status.nodes.map((node) => [node.pid, node.health, node.parent])).toEqual(
      nodes.slice(0, -1).map((node) => [node.pid, 'serving', node.parent ?? null]),
    );
  });

  process.kill(pid('l1-1'), 'SIGKILL');
  await eventually(() => expect(command.stderr).toMatch(/l1-1 \(pid \d+\) was killed by SIGKILL, and stays down/));
  expect(await runCli(['crit-write', 'k', 'v', '--config', config])).toMatchObject({ code: 0 });
  const health = () => runCli(['status', '--config', config, '--node', 'l1-1']);
  expect(await health()).toMatchObject({ code: 4 });
  expect(await (await fetch(`${url}/nodes/l1-1`)).json()).toMatchObject({ health: 'down' });
  const revived = launch(['node', '--config', config, '--id', 'l1-1']);
  await eventually(async () => expect(await health()).toMatchObject({ code: 0 }));
  expect(await revived.end('SIGINT')).toMatchObject({ code: 0 });

  process.kill(pid('l1-2'), 'SIGSTOP');
  const { code, stdout } = await command.end('SIGINT');
  expect({ code, lines: stdout.trimEnd().split('\n').length }).toEqual({ code: 0, lines: 1 });
  expect(nodes.filter((node) => exists(node.pid))).toEqual([]);
});

test('a second up on the same folder fails without harming the first, whose nodes do not outlive a SIGKILL', async () => {
  const dir = await scratch();
  const { command, config, pid } = await up(dir);
  const [before, files] = [await readFile(config, 'utf8'), await readdir(dir)];

  const second = await runCli(['up', '--base-port', '0', '--data-dir', dir, '--json', ...SMALLEST]);
  expect(second).toMatchObject({ stdout: '', stderr: expect.stringMatching(/^tiercache: db could not start: .*\n$/) });
  expect(second.stderr).toContain(dir);
  expect(second.code).toBeGreaterThan(1);
  expect([await readFile(config, 'utf8'), await readdir(dir)]).toEqual([before, files]);
  expect(await runCli(['write', 'k', 'v', '--config', config])).toMatchObject({ code: 0 });

  process.kill(pid('l1-1'), 'SIGSTOP');
  command.child.kill('SIGKILL');
  // The nodes share its standard error, which closes only when the last of them has ended.
  await until('every node has ended', () => !command.running);
});

test('a port in use stops the nodes that had started, and is named', async () => {
  const dir = await scratch();
  const occupier = createServer((socket) => socket.destroy());
  const address = await listenOnFreePort(occupier);
  onTestFinished(() => void occupier.close());
  const file = join(dir, 'cluster.yaml');
  const nodes = { db: { role: 'database' }, a: { role: 'l1' }, b: { role: 'l2', parent: 'a', address } };
  await writeFile(file, JSON.stringify({ nodes }));

  const { code, stdout, stderr } = await runCli(['up', '--config', file, '--base-port', '0', '--data-dir', dir]);
  expect({ failed: code > 1, stdout }).toEqual({ failed: true, stdout: '' });
  expect(stderr).toMatch(new RegExp(`b could not start: .*${address.split(':')[1]}.* in use`));
  expect(await readdir(dir)).not.toContain('resolved-cluster.yaml');
});
