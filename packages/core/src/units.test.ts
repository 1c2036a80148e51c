import { expect, test } from 'vitest';
import { formatDuration, formatSize, parseDuration, parseSize } from './units.ts';

test.each([
  [250, 250],
  ['250', 250],
  ['200ms', 200],
  [' 1.5 S ', 1500],
  ['5m', 300_000],
  ['1d', 86_400_000],
])('reads the duration %j', (input, ms) => expect(parseDuration(input)).toBe(ms));

test.each([-1, Number.NaN, Infinity, '', 'soon', '5 parsecs', '1constructor', '1,5s', null, {}])(
  'refuses the duration %j',
  (input) => expect(parseDuration(input)).toBeUndefined(),
);

test('reads sizes in powers of 1,024', () => {
  expect(['64mb', '1.5 KiB', 10, '2s'].map(parseSize)).toEqual([64 * 2 ** 20, 1536, 10, undefined]);
});

test('shows amounts in a fitting unit', () => {
  expect([12.4, 1500, 600_000].map(formatDuration)).toEqual(['12 ms', '1.5 s', '10 min']);
  expect([0, 1536, 2 ** 41].map(formatSize)).toEqual(['0 B', '1.5 KiB', '2048 GiB']);
});
