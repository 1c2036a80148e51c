import { expect, test } from 'vitest';
import { KeyQueues } from './key-queues.ts';

const contender = (...keys) => ({ keys, blockers: 0 });

test('contenders that name the same keys in opposite orders take turns', () => {
  const locks = new KeyQueues();
  const [a, ab, ba] = [contender('a'), contender('a', 'b'), contender('b', 'a')];
  expect([a, ab, ba].map((each) => locks.acquire(each))).toEqual([true, false, false]);
  expect([a, ab, ba].map((each) => locks.release(each))).toEqual([[ab], [ba], []]);
  expect(locks.size).toBe(0);
});

test('a waiting contender that withdraws frees the keys where it was first', () => {
  const locks = new KeyQueues();
  const [a, ab, b] = [contender('a'), contender('a', 'b'), contender('b')];
  for (const each of [a, ab, b]) locks.acquire(each);
  expect(locks.release(ab)).toEqual([b]);
  expect(locks.queueOf('a')).toEqual([a]);
});
