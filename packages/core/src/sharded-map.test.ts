import { expect, test } from 'vitest';
import { ShardedMap } from './sharded-map.ts';

const KEYS = ['', 'a', ...Array.from({ length: 2000 }, (_, n) => `users/${n}`)];

test.each([1, 16])('with %i shards, it agrees with a Map', (shards) => {
  const map = new ShardedMap(shards);
  const model = new Map();
  for (const each of [map, model]) {
    for (const key of [...KEYS, ...KEYS]) each.set(key, `value of ${key}`);
    for (const key of [...KEYS.slice(500), 'absent']) each.delete(key);
  }
  expect([map.size, new Set(map.values())]).toEqual([500, new Set(model.values())]);
  expect(KEYS.map((key) => map.get(key))).toEqual(KEYS.map((key) => model.get(key)));
  map.clear();
  expect([map.size, ...map.values()]).toEqual([0]);
});

test('numbered keys spread over every shard', () => {
  const map = new ShardedMap(16);
  for (const key of KEYS) map.set(key, 1);
  for (const { size } of map.shards) expect(size).toBeGreaterThan(KEYS.length / 32);
});

test('a pass sees each key that exists throughout, while others are deleted', () => {
  const map = new ShardedMap(16);
  for (const key of KEYS) map.set(key, key);
  const seen = [];
  for (const key of map.values()) {
    seen.push(key);
    map.delete(key);
  }
  expect(seen.sort()).toEqual([...KEYS].sort());
});
