import { describe, expect, onTestFinished, test } from 'vitest';
import { CHAIN, CliProcess, eventually, useCluster } from '../support/index.ts';

const cluster = useCluster({
  nodes: { ...CHAIN, 'client-1': { parent: 'l2-1' } },
  timings: { lease: 4000, heartbeat: 100, suspectAfter: 2500 },
  file: { caches: { pages: { store: 'memory' } } },
});

/** Runs a script, and gives its output as lines, with versions left out. */
async function shell(script, ...args) {
  const { code, stdout, stderr } = await cluster.cli(['shell', ...args], { input: script });
  return {
    code,
    stderr,
    lines: stdout
      .replaceAll(/, version \d+/g, '')
      .split('\n')
      .slice(0, -1),
  };
}

function start(...args) {
  const command = new CliProcess([...args, '--connect', cluster.node('l2-1').address]);
  onTestFinished(async () => void (await command.end()));
  return command;
}

test.each([
  ['a link', []],
  ['a client node', ['--via', 'client-1']],
])('groups, ttl and clear, through %s', async (way, args) => {
  const script = `
    write report 1 --cache pages --depends-on users,orders --depends-on stock --ttl 90d
    write chart 2 --cache pages --depends-on stock
    write about 3 --cache pages
    crit-write ada x --group users
    has report --cache pages
    has chart --cache pages
    invalidate stock
    has chart --cache pages
    has about --cache pages
    clear --cache pages
    has about --cache pages
    has ada
    crit-write "brief ${way}" x --ttl 50ms`;
  const { lines, ...rest } = await shell(script, ...args);
  expect(rest).toEqual({ code: 1, stderr: '' });
  expect(lines.join(' ')).toBe('OK OK OK OK false true OK false true OK false true OK');
  await eventually(async () => expect(await cluster.node('l2-1').get(`brief ${way}`)).toBeUndefined());
});

test.each([
  ['link', []],
  ['node', ['--via', 'client-1']],
])('increment adds any whole number, through a %s', async (key, args) => {
  const script = `increment ${key}\nincrement ${key} -5 --critical\nwrite ${key} 40\nincrement ${key} 2 --ttl 1h`;
  expect(await shell(script, ...args)).toEqual({ code: 0, stderr: '', lines: ['1', '-4', 'OK', '42'] });
  const { stdout } = await cluster.cli(['increment', key, '-2', '--json', ...args]);
  expect(JSON.parse(stdout)).toEqual({ key, value: 40, version: expect.any(Number) });
});

test('increment is refused in a transaction', async () => {
  const { stderr } = await shell('begin\nincrement pending\ncommit');
  expect(stderr).toContain('increment cannot be part of a transaction');
  expect(await cluster.node('l2-1').get('pending')).toBeUndefined();
});

test('clear empties no cache that its own line does not name', async () => {
  await cluster.node('l2-1').set('precious', 'kept');
  const refusal = { code: 2, stderr: expect.stringContaining('clear needs --cache') };
  expect(await cluster.cli(['clear'])).toMatchObject(refusal);
  expect(await shell('clear', '--cache', 'default')).toMatchObject(refusal);
  const found = { code: 0, stdout: '{"key":"precious","exists":true}\n' };
  expect(await cluster.cli(['has', 'precious', '--critical', '--json'])).toMatchObject(found);
});

describe('a transaction in the shell', () => {
  test('sees its own writes, and commits or rolls back', async () => {
    const script = 'begin\nwrite a 1\nwrite b 2\nread a\ncommit\nbegin\ndelete b\nhas b\nrollback\nread b';
    expect((await shell(script)).lines.join(' ')).toBe('OK QUEUED QUEUED 1 OK OK QUEUED false OK 2');
  });

  test('conflicts with a write to what it read', async () => {
    const command = start('shell');
    command.child.stdin.write('begin\nhas seat\nwrite seat mine\n');
    await eventually(() => expect(command.stdout).toContain('QUEUED'));
    await cluster.node('l2-1').set('seat', 'theirs');
    command.child.stdin.end('commit\n');
    expect(await command.exited).toMatchObject({ code: 3, stderr: expect.stringContaining('CONFLICT') });
    await cluster.expectEverywhere({ seat: 'theirs' });
  });

  test.each([
    ['a line fails', 'begin\nwrite half 1\nwrite other 2 --if-version 0\ncommit', [], 3, '--if-version cannot'],
    ['begin fails', 'begin\nwrite half 1\ncommit', ['--via', 'client-1'], 2, 'without --via'],
    ['the input ends', 'begin\nwrite half 1', [], 3, 'rolled back'],
  ])('writes nothing if %s', async (_, script, args, code, message) => {
    expect(await shell(script, ...args)).toMatchObject({ code, stderr: expect.stringContaining(message) });
    await cluster.expectEverywhere({ half: undefined });
  });
});

describe('watch', () => {
  test('prints a line for each change, marks a gap, and ends at Ctrl-C', async () => {
    const command = start('watch', 'news');
    await eventually(() => expect(command.stdout).toMatch(/^version \d+: missing\n$/));
    const { version } = await cluster.node('l2-1').set('news', 'two\nlines');
    await eventually(() => expect(command.stdout).toContain(`\nversion ${version}: "two\\nlines"\n`));

    await cluster.node('l2-1').terminate();
    await cluster.node('l1-1').set('news', 'unseen');
    await cluster.node('l1-1').set('news', { n: 1 });
    await cluster.heal();
    await eventually(() => expect(command.stdout).toMatch(/ \(after a gap\): \{"n":1\}\n$/));
    expect(await command.end('SIGINT')).toMatchObject({ code: 0, stderr: '' });
  });

  test('prints JSON, and ends when its reader has gone', async () => {
    const { version } = await cluster.node('l2-1').set('tick', 'a');
    const command = start('watch', 'tick', '--json');
    const first = await eventually(() => JSON.parse(command.stdout));
    expect(first).toEqual({ key: 'tick', value: 'a', kind: 'text', version, gap: false });
    command.child.stdout.destroy();
    await cluster.node('l2-1').set('tick', 'b');
    expect(await command.exited).toMatchObject({ code: 0, stderr: '' });
  });
});
