import { expect, test } from 'vitest';
import { parseOperation } from './index.ts';

const good = { client: 0, op: 'write', key: 'x', value: 1, start: 1, end: 2, outcome: 'ok' };

test('a line keeps its number, and a null field counts as absent', () => {
  expect(parseOperation(JSON.stringify({ ...good, version: null }), 7)).toEqual({ ...good, line: 7 });
});

test.each([
  ['{"client":', 'not JSON'],
  ['[1]', 'not a JSON object'],
  [{ op: 'put' }, '"op" must be one of read, write, cas, sync, not "put"'],
  [{ start: '1' }, '"start" must be a number'],
  [{ client: undefined }, '"client" is missing'],
  [{ key: undefined }, '"key" is missing'],
  [{ value: undefined }, '"value" is missing'],
  [{ value: 2 ** 60 }, 'a value beyond 2^53'],
  [{ end: 0 }, '"end" (0) is before "start" (1)'],
  [{ end: null }, '"end" must be a number when the outcome is ok'],
  [{ version: 1.5 }, '"version" must be a whole number'],
  [{ outcome: 'conflict' }, 'only a cas can end in conflict'],
  [{ op: 'cas' }, 'a cas needs "expect" or "ifVersion"'],
])('%j is refused', (change, problem) => {
  const text = typeof change === 'string' ? change : JSON.stringify({ ...good, ...change });
  expect(() => parseOperation(text, 7)).toThrow(`line 7: ${problem}`);
});
