import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { play } from './play.ts';

const folder = fileURLToPath(new URL('../../transcripts', import.meta.url));

test.each(readdirSync(folder).filter((name) => name.endsWith('.txt')))('%s', async (name) => {
  const path = join(folder, name);
  await expect(play(readFileSync(path, 'utf8'))).toMatchFileSnapshot(path);
});

test.each([
  ['read alice x => a', 'line 2: expected a, but got: missing'],
  ['read alice x & => a\nwait', 'line 2: expected a'],
  ['quietly read alice x => a', 'line 2: expected a'],
  ['read alice x => took<1ms', 'line 2: expected took<1ms'],
  ['read alice x => took>1s', 'line 2: expected took>1s'],
  ['read alice x & => missing', 'line 2: the call has not ended'],
  ['read alice x', 'line 2: the expected outcome is missing'],
  ['show x => alice=a', 'line 2: expected alice=a'],
  ['show x => took<1ms', 'line 2: expected took<1ms'],
  ['status alice => copis=0', 'line 2: expected copis=0'],
  ['until alice gets revoke', 'line 2: timed out waiting'],
  ['crash alice => ok', 'line 2: this command has no outcome'],
  ['crash alice silentyl', 'line 2: "silentyl" is not understood'],
  ['crash bob', 'line 2: "bob" is not a node'],
  ['watch alice x\nseen alice x => missing,a', 'line 3: expected missing,a, but got: missing'],
  ['seen alice x => a', 'line 2: alice does not watch x'],
  ['fill alice x a => ok', 'line 2: alice has no load lease for x'],
  ['commit alice => ok', 'line 2: alice has prepared no transaction'],
  ['transact alice x => ok', 'line 2: "x" is neither KEY=VALUE nor KEY@VERSION'],
  ['explode', 'line 2: "explode" is not a command'],
])('refuses to record %j', (script, problem) => {
  expect(() => play(`tree alice\n${script}`)).toThrow(problem);
});
