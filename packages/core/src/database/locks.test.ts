import { expect, test } from 'vitest';
import { Locks } from './locks.ts';

const claim = (...keys) => ({ keys, blockers: 0 });

test('claims that name the same keys in opposite orders take turns', () => {
  const locks = new Locks();
  const [a, ab, ba] = [claim('a'), claim('a', 'b'), claim('b', 'a')];
  expect([a, ab, ba].map((each) => locks.acquire(each))).toEqual([true, false, false]);
  expect([a, ab, ba].map((each) => locks.release(each))).toEqual([[ab], [ba], []]);
  expect(locks.size).toBe(0);
});

test('a waiting claim that withdraws frees the keys where it was first', () => {
  const locks = new Locks();
  const [a, ab, b] = [claim('a'), claim('a', 'b'), claim('b')];
  for (const each of [a, ab, b]) locks.acquire(each);
  expect(locks.release(ab)).toEqual([b]);
  expect(locks.claimsOn('a')).toEqual([a]);
});
