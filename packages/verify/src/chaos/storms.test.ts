import { describe, expect, test } from 'vitest';
import { Random } from '../random.ts';
import { JOINING_L1 } from './layout.ts';
import { PEERS } from './network.ts';
import { FAULT_KINDS, planStorms } from './storms.ts';

const nodes = (['database', 'l1', 'l2', 'client'] as const).map((role) => ({ id: role, role }));
const routes = [
  { child: 'l1', parent: 'database', home: true },
  { child: 'l2', parent: 'l1', home: true },
  { child: 'l2', parent: 'database', home: false },
  { child: 'client', parent: 'l2', home: true },
];

function storms(seed: number) {
  const plan = planStorms(new Random(seed), {
    nodes,
    routes,
    leaseMs: 1000,
    features: { routing: 'tree', scattered: false },
  });
  return Array.from({ length: 100 }, () => plan.next().value);
}

test('the seed decides the storms', () => {
  expect(storms(1)).toEqual(storms(1));
  expect(storms(1)).not.toEqual(storms(2));
});

test('every kind of fault occurs, and every role is killed, terminated and paused', () => {
  const faults = storms(1).flatMap((storm) => storm.faults);
  expect(new Set(faults.map(({ kind }) => kind))).toEqual(new Set(FAULT_KINDS));
  const signalled = faults.flatMap((fault) => ('node' in fault ? `${fault.kind} ${fault.node}` : []));
  expect(new Set(signalled).size).toBe(3 * nodes.length);
});

test('a storm affects no node or route twice', () => {
  for (const { faults } of storms(1)) {
    const targets = faults.flatMap<unknown>((fault) => ('node' in fault ? fault.node : fault.routes));
    expect(new Set(targets).size).toBe(targets.length);
  }
});

describe('with members', () => {
  const l1s = ['l1-1', 'l1-2', 'l1-3', JOINING_L1];
  const targets = {
    nodes: [{ id: 'db', role: 'database' }, ...l1s.map((id) => ({ id, role: 'l1' }) as const)] as const,
    routes: l1s.flatMap((id) => [
      { child: id, parent: 'db', home: true },
      { child: PEERS, parent: id, home: true },
    ]),
    leaseMs: 1000,
  };

  function plan(scattered: boolean) {
    const all = planStorms(new Random(1), { ...targets, features: { routing: 'ring', scattered } });
    return Array.from({ length: 200 }, () => all.next().value.faults);
  }

  const failing = (faults) =>
    faults.filter((fault) => (fault.routes?.map(({ child }) => child) ?? [fault.node]).some((id) => l1s.includes(id)));

  test('on a ring, L1s join and flap, and several fail at once', () => {
    expect(new Set(plan(false).flatMap((faults) => faults.map(({ kind }) => kind)))).toEqual(
      new Set([...FAULT_KINDS, 'join', 'flap']),
    );
    expect(Math.max(...plan(false).map((faults) => failing(faults).length))).toBeGreaterThan(1);
  });

  test('with a scattered cache, one L1 fails at a time, in every way', () => {
    expect(Math.max(...plan(true).map((faults) => failing(faults).length))).toBe(1);
    expect(new Set(plan(true).flatMap((faults) => failing(faults).map(({ kind }) => kind)))).toEqual(
      new Set([...FAULT_KINDS, 'join', 'crash in transfer']),
    );
  });
});
