import { expect, test } from 'vitest';
import { Random } from '../random.ts';
import { FAULT_KINDS, planStorms } from './storms.ts';

const nodes = (['database', 'l1', 'l2', 'client'] as const).map((role) => ({ id: role, role }));
const routes = [
  { child: 'l1', parent: 'database', home: true },
  { child: 'l2', parent: 'l1', home: true },
  { child: 'l2', parent: 'database', home: false },
  { child: 'client', parent: 'l2', home: true },
];

function storms(seed: number) {
  const plan = planStorms(new Random(seed), { nodes, routes, leaseMs: 1000 });
  return Array.from({ length: 100 }, () => plan.next().value);
}

test('the seed decides the storms', () => {
  expect(storms(1)).toEqual(storms(1));
  expect(storms(1)).not.toEqual(storms(2));
});

test('every kind of fault comes, and every role is killed, terminated and paused', () => {
  const faults = storms(1).flatMap((storm) => storm.faults);
  expect(new Set(faults.map(({ kind }) => kind))).toEqual(new Set(FAULT_KINDS));
  const signalled = faults.flatMap((fault) => ('node' in fault ? `${fault.kind} ${fault.node}` : []));
  expect(new Set(signalled).size).toBe(3 * nodes.length);
});

test('a storm strikes no node or route twice', () => {
  for (const { faults } of storms(1)) {
    const targets = faults.flatMap<unknown>((fault) => ('node' in fault ? fault.node : fault.routes));
    expect(new Set(targets).size).toBe(targets.length);
  }
});
