import { expect, test } from 'vitest';
import { PgSnapshot } from './snapshot.ts';

const seen = (text, xids) => xids.filter((xid) => PgSnapshot.parse(text).sees(xid));

test('sees what had ended, and neither what was running nor what came later', () => {
  expect(seen('10:15:10,13', [9, 10, 11, 13, 14, 15, 16])).toEqual([9, 11, 14]);
  expect(seen('10:10:', [9, 10])).toEqual([9]);
});

test('orders ids across the wrap', () => {
  const wrap = 2 ** 32;
  const text = `${3 * wrap - 2}:${3 * wrap + 5}:${3 * wrap - 2},${3 * wrap + 3}`;
  expect(seen(text, [wrap - 3, wrap - 2, wrap - 1, 3, 4, 5])).toEqual([wrap - 3, wrap - 1, 4]);
  expect(seen(`${wrap - 9}:${wrap - 9}:`, [wrap - 10, 3])).toEqual([wrap - 10]);
});

test('refuses other text', () => {
  expect(() => PgSnapshot.parse('10:15')).toThrow('not a Postgres snapshot');
});
