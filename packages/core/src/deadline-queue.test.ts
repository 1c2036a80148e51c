import { expect, test } from 'vitest';
import { DeadlineQueue } from './deadline-queue.ts';

test('gives the due items in order, whichever others were removed', () => {
  const queue = new DeadlineQueue();
  const items = Array.from({ length: 1000 }, (_, i) => ({ deadline: (i * 7919) % 503, queueIndex: -1 }));
  for (const item of items) queue.add(item);
  const removed = items.filter((_, i) => i % 3 === 0);
  for (const item of removed) expect([queue.delete(item), queue.delete(item)]).toEqual([true, false]);

  const taken = [];
  for (let item = queue.firstDue(400); item; item = queue.firstDue(400)) {
    taken.push(item.deadline);
    queue.delete(item);
  }
  const left = items.filter((item) => !removed.includes(item)).map(({ deadline }) => deadline);
  expect(taken).toEqual(left.filter((deadline) => deadline <= 400).sort((a, b) => a - b));
  expect(queue.size).toBe(left.length - taken.length);
});
