import { expect, test } from 'vitest';
import { messagesOf } from '../../packages/console/dashboard/sequence/messages.ts';

const HOPS = ['(caller) l2', 'l2 l1', 'l1 db', 'db l1', 'l1 l2', 'l2 (caller)'];

test.each([
  { l2: 0, l1: 0, db: 0 },
  { l2: 50, l1: 0, db: -50 },
  { l2: -50, l1: 50, db: 0 },
])('messages follow their causes, once each, with clocks off by %o', (skews) => {
  const trace = HOPS.flatMap((hop, index) => {
    const [from, to] = hop.split(' ');
    const seenBy = (node: string, after: number) =>
      node in skews ? { node, from, to, type: 'read', details: '', time: 1000 + index * 2 + after + skews[node] } : [];
    return [seenBy(from, 0), seenBy(to, 1)].flat();
  });
  const messages = messagesOf(trace.sort((a, b) => a.time - b.time));
  expect(messages.map(({ from, to }) => `${from} ${to}`)).toEqual(HOPS);
  const times = messages.map(({ time }) => time);
  expect(times).toEqual(times.toSorted((a, b) => a - b));
});
