import { expect, test } from 'vitest';
import { checkHistory } from './check.ts';

const op = (client, kind, value, start, end, more = {}) => {
  return { client, op: kind, key: 'k', value, start, end, outcome: end === null ? 'unknown' : 'ok', ...more };
};
const first = op('a', 'write', 1, 0, 1, { version: 1 });
const conflict = { expect: 1, outcome: 'conflict' };

test.each([
  [
    'one that a conflict revealed is older than a later cached read',
    [op('u', 'write', 9, 2, null), op('b', 'cas', 2, 3, 4, conflict)],
    op('c', 'read', 1, 5, 6, { version: 1, cached: true }),
  ],
  [
    'one excuses two cas in a row',
    [op('u', 'write', 9, 2, null), op('a', 'cas', 2, 3, 4, { expect: 9, version: 3 })],
    op('a', 'cas', 3, 5, 6, { expect: 9, version: 5 }),
  ],
  [
    'one applies against its own condition',
    [op('u', 'cas', null, 2, null, { expect: 7 })],
    op('c', 'read', null, 5, 6),
  ],
  ['one that changes nothing causes a conflict', [op('u', 'write', 1, 2, null)], op('b', 'cas', 2, 3, 4, conflict)],
])('unknown writes with versions: it is a violation if %s', (_name, sound, last) => {
  expect(checkHistory([first, ...sound]).result).toBe('ok');
  expect(checkHistory([first, ...sound, last]).result).toBe('violation');
});
