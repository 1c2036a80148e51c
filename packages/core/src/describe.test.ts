import { expect, test } from 'vitest';
import { describeMessage } from './describe.ts';
import { quote } from './quote.ts';

test('quotes what a terminal would act on, and cuts long text', () => {
  expect(quote('a\u001b[2J\u009b\u202e\n')).toBe('"a\\u001b[2J\\u009b\\u202e\\n"');
  expect(quote('abcdef', 3)).toBe('"abc"...');
});

test('names a critical operation apart, and shows large values by size', () => {
  const mutations = [{ key: 'c/k', kind: 'text', data: 'x'.repeat(100), ifVersion: 4 }];
  expect(
    describeMessage({
      type: 'write',
      id: 1,
      seq: 2,
      critical: true,
      retry: true,
      operation: { type: 'edit', edits: mutations },
    }),
  ).toEqual({
    type: 'crit-write',
    details: '#1 "c/k"=(text, 100 bytes) if=v4 seq=2 retry',
  });
});
