import { expect, test } from 'vitest';
import { checksum, keyChecksum } from './checksum.ts';

test('keys that collide in 32 bits are told apart in receipts', () => {
  const keys = Array.from({ length: 200_000 }, (_, i) => `default/user:${i}`);
  expect(new Set(keys.map((key) => checksum(key))).size).toBeLessThan(keys.length);
  expect(new Set(keys.map(keyChecksum)).size).toBe(keys.length);
});
