import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { CliProcess, runCli } from '../support/cli.ts';
import { CHAIN, useCluster } from '../support/cluster.ts';
import { reservePort } from '../support/ports.ts';
import { eventually } from '../support/wait.ts';

const oneLine = (pattern) => expect.stringMatching(new RegExp(`^tiercache: .*${pattern}.*\n$`));

describe('without a cluster', () => {
  test('prints its version and help', async () => {
    expect(await runCli(['--version'])).toMatchObject({ code: 0, stdout: expect.stringMatching(/^\d+\.\d+\.\d+\n$/) });
    expect(await runCli(['help', 'crash'])).toMatchObject({ code: 0, stdout: expect.stringContaining('Examples:') });
  });

  test.each([
    [['raed', 'k'], 'Did you mean read'],
    [['write', 'k'], "missing required argument 'value'"],
    [['increment', 'k', '1.5'], 'a whole number'],
    [['read', 'k', '--timeout', 'soon'], 'a duration such as'],
    [['read', 'k', '--connect', 'nowhere'], 'HOST:PORT'],
    [['read', 'k'.repeat(1025)], 'the limit is 1 KiB'],
    [['replay', 'no-such-trace'], 'no such file'],
    [['node', '--config', 'no-such.yaml', '--id', 'db'], 'no such file'],
  ])('bad input is one line and status 2 (case %#)', async (args, message) => {
    const { address, release } = await reservePort();
    onTestFinished(release);
    const result = await runCli(args, { env: { TIERCACHE_CONNECT: address } });
    expect(result).toMatchObject({ code: 2, stdout: '', stderr: oneLine(message) });
  });

  test.each([['read', 'k'], ['status']])('%s names the address that it tried', async (...args) => {
    const { address, release } = await reservePort();
    onTestFinished(release);
    const result = await runCli([...args, '--connect', address, '--timeout', '300ms']);
    expect(result).toMatchObject({ code: 4, stdout: '', stderr: oneLine(address) });
  });
});

describe('with a cluster', () => {
  const cluster = useCluster({
    nodes: { ...CHAIN, 'client-1': { parent: 'l2-1' } },
    // Generous, because these tests count on a hit staying a hit while commands take the processor.
    timings: { lease: 4000, heartbeat: 100, suspectAfter: 2500 },
  });
  const cli = (...args) => cluster.cli(args);
  const json = async (...args) => JSON.parse((await cli(...args, '--json')).stdout);

  test('the operations, with their exit statuses', async () => {
    expect(await cli('get', 'a')).toMatchObject({ code: 1, stdout: '', stderr: oneLine('not found') });
    const { version } = await json('set', 'a', 'ünï\x1b');
    expect(await cli('read', 'a')).toMatchObject({ code: 0, stdout: 'ünï\x1b\n', stderr: '' });
    expect(await cli('crit-write', 'a', 'b', '--if-version', '0')).toMatchObject({
      code: 3,
      stderr: oneLine('CONFLICT'),
    });
    const second = await json('crit-write', 'a', '', '--if-version', `${version}`, '--no-wait');
    expect(await json('crit-read', 'a', '--trace')).toEqual({
      key: 'a',
      value: '',
      kind: 'text',
      version: second.version,
      source: 'database',
      stale: false,
      path: [expect.any(String), 'l2-1', 'l1-1', 'db'],
    });
    expect(await cli('delete', 'a', '--critical')).toMatchObject({ code: 0 });
    expect(await cli('read', 'a', '--json')).toMatchObject({ code: 1, stdout: 'null\n' });
    expect(await cli('read', 'a', '--cache', 'nope')).toMatchObject({ code: 2, stderr: oneLine('UNKNOWN_CACHE') });
  });

  test('a value from standard input comes back exactly, and a reader may stop early', async () => {
    const bytes = Buffer.alloc(2 ** 20, Buffer.from([0xff, 0, 10]));
    await cluster.cli(['write', 'blob', '-'], { input: bytes });
    expect(bytes.equals(await cluster.node('l2-1').get('blob'))).toBe(true);
    const reader = new CliProcess(['read', 'blob', '--config', cluster.config]);
    reader.child.stdout.once('data', () => reader.child.stdout.destroy());
    expect(await reader.exited).toMatchObject({ code: 0, stderr: '' });
    const tooLarge = await cluster.cli(['write', 'blob', '-'], { input: Buffer.alloc(8 * 2 ** 20 + 1) });
    expect(tooLarge).toMatchObject({ code: 2, stderr: oneLine('8 MiB') });
  });

  test('--via runs an operation on a client node, and inspect shows that', async () => {
    expect((await cli('write', 'v', '1', '--via', 'client-1', '--trace')).stderr).toContain(
      'client-1 -> l2-1 -> l1-1 -> db',
    );
    expect(await json('read', 'v', '--via', 'client-1')).toMatchObject({ value: '1', source: 'near' });
    expect(await json('inspect', 'client-1', '--key', 'v')).toMatchObject({
      entries: [{ cache: 'default', key: 'v', value: '1', state: 'live' }],
      operations: [{ type: 'write' }, { type: 'read', source: 'near' }],
    });
    expect((await cli('inspect', 'db')).stdout).toMatch(/^"v" +\d+ +stored +1 B +"1"$/m);
    expect(await cli('inspect', 'l9')).toMatchObject({ code: 2, stderr: oneLine('its nodes are db, l1-1') });
  });

  test('the shell keeps one near cache, and continues after errors', async () => {
    const input = `# a comment\r\nwrite "s 1" 'x y' --if-version 0\nfrobnicate\nwrite s "open\nget "s 1" --json\nwrite "s 1" z\nget "s 1"\nsync\nhelp\nexit\nget "s 1"`;
    const { code, stdout, stderr } = await cluster.cli(['shell'], { input });
    const [, near, , plain, synced, help] = stdout.split('\n');
    expect(JSON.parse(near)).toMatchObject({ value: 'x y', source: 'near' });
    expect([code, plain, synced, help]).toEqual([2, 'z', 'OK', expect.stringMatching(/^Usage/)]);
    expect(stdout).not.toMatch(/\nz\n$/);
    expect(stderr).toMatch(/^tiercache: unknown command 'frobnicate'.*\ntiercache: the line opens a quote.*\n$/);
  });

  test('status follows a crash, and check goes on without the node', async () => {
    await cluster.node('l2-1').get('warm');
    await cluster.node('l2-1').get('warm');
    expect((await cli('status')).stdout).toMatch(
      /^db .*\n└─ l1-1 .*\n {3}└─ l2-1 .* serving .*\d%.*\n {6}└─ client-1 /m,
    );
    expect(await cli('crash', 'l1-1', '--on', 'nonsense')).toMatchObject({ code: 2 });
    expect(await cli('crash', 'l1-1')).toMatchObject({ code: 0 });
    await eventually(() => cluster.node('l2-1').expectServingUnder('db'));
    expect((await cli('status')).stdout).toMatch(/^├─ l1-1 .* crashed .*\n└─ l2-1 .*failed over from l1-1/m);
    expect(await cli('status', '--node', 'l1-1')).toMatchObject({ code: 4 });
    expect(await cli('check')).toMatchObject({ code: 0, stdout: expect.stringContaining('Not checked: l1-1.') });
    expect(await json('recover', 'l1-1')).toEqual({ id: 'l1-1', wasCrashed: true });
    expect(await cli('delay', 'l1-1', '5ms')).toMatchObject({ code: 0 });
    expect((await cluster.node('l1-1').status()).faults).toHaveLength(1);
  });

  test('check is clean under constant writes and deletes, with pushes held back', async () => {
    const keys = Array.from({ length: 20 }, (_, index) => `hot-${index}`);
    await Promise.all(keys.map((key) => cluster.node('client-1').get(key)));
    await cluster.node('client-1').admin.delay(100);
    const cache = await cluster.cache('l2-1', { nearCache: false });
    let checking = true;
    const writers = keys.map(async (key) => {
      for (let turn = 0; checking; turn++) await (turn % 5 === 4 ? cache.delete(key) : cache.set(key, turn));
    });
    const report = await json('check').finally(() => {
      checking = false;
    });
    await Promise.all(writers);
    expect(report).toMatchObject({ ok: true, faults: [], nodes: Array(3).fill({ state: 'checked' }) });
    expect(report.nodes[2].inFlight).toBeGreaterThan(0);
  });

  test('replay writes only when told to, and accounts for every read', async () => {
    const trace = join(cluster.dir, 'trace.gz');
    await writeFile(trace, gzipSync(Array.from({ length: 3000 }, (_, index) => `t${index % 600}\r\n`).join('')));
    expect(await json('replay', trace)).toMatchObject({ requests: 3000, missing: 3000, written: 0, failed: 0 });
    const report = await json('replay', trace, '--write-first', '--clients', '2');
    expect(report).toMatchObject({ requests: 3000, written: 600, missing: 0, failed: 0, wrong: 0, finished: true });
    const { near, l2, l1 } = report.hits;
    expect(near + l2 + l1 + report.databaseReads).toBe(3000);
    expect(near).toBeGreaterThan(0);
    expect(await cli('replay', trace, '--cache', 'nope')).toMatchObject({ code: 2 });
  });

  test('check needs the database', async () => {
    await cluster.node('db').kill();
    expect(await cli('check')).toMatchObject({ code: 4, stderr: oneLine('without the database') });
  });
});
