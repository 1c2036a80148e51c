import { expect, test } from 'vitest';
import { simulate } from './simulate.ts';
import { Tally } from './tally.ts';

test('a fixed slice of seeds keeps every guarantee, and reaches every counted branch', () => {
  const tally = new Tally();
  for (let seed = 1; seed <= 400; seed++) {
    const run = simulate(seed);
    expect(run.failure, `replay it with: npm run sim -- --seed ${seed}`).toBeUndefined();
    tally.addAll(run.tally.totals);
  }
  expect(tally.unreached).toEqual([]);
  expect(tally.cachedShare).toBeGreaterThan(0.5);
}, 120_000);

test('a seed gives the same trace each time, and another seed another', () => {
  const traceOf = (seed) => {
    const lines = [];
    simulate(seed, { trace: (line) => lines.push(line), leases: true });
    return lines.join('\n');
  };
  expect(traceOf(7)).toBe(traceOf(7));
  expect(traceOf(7)).not.toBe(traceOf(8));
  expect(traceOf(7)).toContain('all faults heal');
});

test('a scattered run counts no reads, and so has no cached share', () => {
  expect(simulate(5).tally.cachedShare).toBeUndefined();
});
