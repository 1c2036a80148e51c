import { TiercacheError } from '@tiercache/core';
import { expect, test } from 'vitest';
import { Random } from '../../random.ts';
import { InvariantAudit } from '../audit.ts';
import { Recorder } from '../recorder.ts';
import { CounterWorkload } from './counters.ts';
import type { App } from './workload.ts';

/** What the cache does with every tenth increment: how much it adds, and whether the call then fails. */
interface Mishap {
  readonly adds: number;
  readonly fails?: 'OUTCOME_UNKNOWN' | 'UNAVAILABLE';
}

async function run(mishap: Mishap, readsAs = (total: number) => total): Promise<InvariantAudit> {
  const totals = new Map<string, number>();
  let calls = 0;
  let isHealed = false;
  const cache = {
    get: async (key: string) => readsAs(totals.get(key) ?? 0),
    async increment(key: string) {
      const { adds, fails }: Mishap = ++calls % 10 === 0 && !isHealed ? mishap : { adds: 1 };
      totals.set(key, (totals.get(key) ?? 0) + adds);
      if (fails) throw new TiercacheError(fails, 'a fault');
      return totals.get(key);
    },
  };
  const app = { id: 'app', client: { cache: () => cache } } as unknown as App;
  const audit = new InvariantAudit();
  const workload = new CounterWorkload({ audit, recorder: new Recorder(), leaseMs: 20 });
  const random = new Random(1);
  for (let step = 0; step < 100; step++) await workload.step(app, random);
  isHealed = true;
  expect(await workload.finish([app])).toBe(true);
  return audit;
}

test.each<Mishap>([
  { adds: 1 },
  { adds: 1, fails: 'OUTCOME_UNKNOWN' },
  { adds: 0, fails: 'OUTCOME_UNKNOWN' },
  { adds: 0, fails: 'UNAVAILABLE' },
])('finds nothing wrong with %j', async (mishap) => {
  const { violations, checks } = await run(mishap);
  expect(violations).toEqual([]);
  expect(checks.counts).toBeGreaterThan(0);
});

test.each<[string, Mishap]>([
  ['is lost', { adds: 0 }],
  ['is applied twice', { adds: 2 }],
  ['is applied though it was refused', { adds: 1, fails: 'UNAVAILABLE' }],
])('catches an increment that %s', async (_flaw, mishap) => {
  expect((await run(mishap)).violations).toContainEqual(expect.objectContaining({ guarantee: 'G1' }));
});

test.each([-1, 1])('catches a final value that is off by %i', async (error) => {
  const { violations } = await run({ adds: 1 }, (total) => total + error);
  expect(violations[0]?.explanation).toContain('the counter ended at');
});
