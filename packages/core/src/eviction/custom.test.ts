import { expect, test, vi } from 'vitest';
import { customPolicy } from './custom.ts';
import { Slot } from './policy.ts';

const fail = () => {
  throw new Error('broken');
};
const idle = { add() {}, touch() {}, remove() {} };

function filled(create) {
  const onError = vi.fn();
  const policy = customPolicy(create, onError)();
  const slots = ['a', 'b/c', 'd'].map((name) => new Slot(`cache/${name}`));
  for (const slot of slots) policy.add(slot);
  return { policy, slots, onMistake: onError };
}

test('passes keys without the cache name, and evicts the key that the policy chooses', () => {
  const calls = [];
  const note = (method) => (key) => calls.push(`${method} ${key}`);
  const user = { add: note('add'), touch: note('touch'), remove: note('remove'), evict: () => 'd' };
  const { policy, slots, onMistake } = filled(() => user);
  policy.touch(slots[0]);
  policy.remove(slots[1]);
  expect(policy.evict()).toBe(slots[2]);
  expect(calls).toEqual(['add a', 'add b/c', 'add d', 'touch a', 'remove b/c']);
  expect(onMistake).not.toHaveBeenCalled();
});

test.each([
  ['cannot be created', fail],
  ['has no methods', () => ({})],
  ['always throws', () => ({ add: fail, touch: fail, remove: fail, evict: fail })],
  ['names an unknown key', () => ({ ...idle, evict: () => 'nobody' })],
  ['names one key again and again', () => ({ ...idle, evict: () => 'a' })],
  ['names nothing', () => ({ ...idle, evict() {} })],
  ['rejects', () => ({ ...idle, add: async () => fail(), evict: async () => fail() })],
])('evicts each slot once, oldest first, under a policy that %s', (_, create) => {
  const { policy, slots, onMistake } = filled(create);
  policy.touch(slots[0]);
  expect([1, 2, 3, 4].map(() => policy.evict()?.key)).toEqual([...slots.map(({ key }) => key), undefined]);
  expect(onMistake).toHaveBeenCalled();
});

test('tells the policy of a key that was evicted in place of its choice', () => {
  const remove = vi.fn();
  filled(() => ({ ...idle, remove, evict: fail })).policy.evict();
  expect(remove.mock.calls).toEqual([['a']]);
});
