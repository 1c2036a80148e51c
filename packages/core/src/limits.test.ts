import { expect, test } from 'vitest';
import { checkEdits, checkKey, MAX_VALUE_BYTES } from './limits.ts';

const text = (key, data = '') => ({ key, kind: 'text', data });

test('measures a key in UTF-8 bytes, without its cache', () => {
  for (const name of ['a'.repeat(1024), 'é'.repeat(512), '😀'.repeat(256)]) {
    expect(checkKey(`default/${name}`)).toBeUndefined();
    expect(checkKey(`default/${name}a`)).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining('1025') });
  }
});

test.each(['default/', 'no-cache', 'two words/k', 'default/\ud800'])('refuses the key %j', (key) => {
  expect(checkKey(key)?.code).toBe('INVALID');
});

test('bounds a write by value, by count and by total size', () => {
  const largest = 'x'.repeat(MAX_VALUE_BYTES);
  const many = (count, data) => Array.from({ length: count }, (_, i) => text(`c/${i}`, data));
  expect(checkEdits([text('c/k', largest)])).toBeUndefined();
  expect(checkEdits([text('c/k', `${largest}x`)])?.message).toContain('8 MiB');
  expect(checkEdits(many(10_000))).toBeUndefined();
  expect(checkEdits(many(10_001))?.message).toContain('10,000');
  expect(checkEdits(many(5, largest))?.message).toContain('32 MiB');
});

test('refuses a write that is empty, repeats a key, or has a bad ttl or group', () => {
  for (const mutations of [
    [],
    [text('c/k'), text('c/k')],
    [{ ...text('c/k'), ttlMs: 0 }],
    [{ ...text('c/k'), tags: { dependsOn: [''] } }],
  ]) {
    expect(checkEdits(mutations)?.code).toBe('INVALID');
  }
});
