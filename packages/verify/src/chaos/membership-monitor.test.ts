import { expect, test } from 'vitest';
import { tallyCopies } from './membership-monitor.ts';

const at = (node, version, tombstone = false) => ({ node, version, tombstone });

test('a key needs exactly two copies, of one version, unless it is deleted everywhere', () => {
  const copies = {
    paired: [at('l1-1', 2), at('l1-2', 2)],
    deleted: [at('l1-1', 3, true)],
    alone: [at('l1-1', 2)],
    behind: [at('l1-1', 2), at('l1-2', 1)],
    thrice: [at('l1-1', 2), at('l1-2', 2), at('l1-3', 2)],
    undead: [at('l1-1', 3, true), at('l1-2', 2)],
  };
  const { pairs, faults } = tallyCopies(new Map(Object.entries(copies)));
  expect(pairs).toBe(1);
  expect(faults.map((fault) => fault.split(' ')[0])).toEqual(['alone', 'behind', 'thrice', 'undead']);
});
