import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { runCli } from '../support/cli.ts';

const folder = mkdtempSync(join(tmpdir(), 'tiercache-verify-'));
afterAll(() => rmSync(folder, { recursive: true }));

const write = { client: 0, op: 'write', key: 'x', value: 1, start: 0, end: 1, outcome: 'ok' };
const read = { ...write, client: 1, op: 'read', start: 2, end: 3 };

test.concurrent.each([
  ['a sound history', [write, read], 0, 'ok: 2 operations on 1 key'],
  ['a violation', [write, '', { ...read, value: null }], 1, 'line 3  client 1  2 to 3  read null'],
  ['a malformed line', [write, '', '{"client"'], 2, ':3: not JSON'],
  ['an empty file', [], 2, 'holds no operations'],
  [
    'an undecided key',
    [
      { ...write, lease: 5 },
      { ...read, cached: true },
    ],
    4,
    'undecided: 2 operations',
  ],
])('verify reports %s', async (name, lines, status, text) => {
  const path = join(folder, name);
  writeFileSync(path, lines.map((line) => (typeof line === 'string' ? line : JSON.stringify(line))).join('\n'));
  const result = await runCli(['verify', path]);
  expect(status === 2 ? result.stderr : result.stdout).toContain(text);
  expect(result.code).toBe(status);
});
