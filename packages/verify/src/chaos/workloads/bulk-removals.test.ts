import { expect, test } from 'vitest';
import { Random } from '../../random.ts';
import { InvariantAudit } from '../audit.ts';
import { Recorder } from '../recorder.ts';
import { BulkRemovalWorkload } from './bulk-removals.ts';
import type { App } from './workload.ts';

type Quirk = 'none' | 'restarts after a write' | 'misses the last entry' | 'removes a later write';

async function run(quirk: Quirk): Promise<InvariantAudit> {
  const caches = new Map<string, Map<string, { value: number; group: string | undefined }>>();
  const entriesOf = (name: string) => caches.get(name) ?? caches.set(name, new Map()).get(name) ?? new Map();
  const remove = (name: string, group?: string) => {
    const entries = entriesOf(name);
    const keys = [...entries.keys()].filter((key) => group === undefined || entries.get(key).group === group);
    for (const key of quirk === 'misses the last entry' ? keys.sort((a, b) => a - b).slice(0, -1) : keys)
      entries.delete(key);
  };
  const cache = (name: string) => ({
    get: async (key: string) => entriesOf(name).get(key)?.value,
    async setMany(pairs: [string, number][], { dependsOn }: { dependsOn?: string[] }) {
      for (const [key, value] of pairs) entriesOf(name).set(key, { value, group: dependsOn?.[0] });
    },
    async set(key: string, value: number) {
      const isWitness = name === 'bulk-witnesses';
      if (isWitness || quirk !== 'removes a later write') entriesOf(name).set(key, { value });
      if (isWitness || quirk !== 'restarts after a write') return;
      for (const [each, { store }] of Object.entries(workload.caches)) if (store === 'memory') caches.delete(each);
    },
    clear: async () => remove(name),
  });
  const invalidate = async (group: string) => {
    for (const name of caches.keys()) remove(name, group);
  };
  const app = { id: 'app', client: { cache, invalidate } } as unknown as App;
  const audit = new InvariantAudit();
  const workload = new BulkRemovalWorkload({ audit, recorder: new Recorder(), leaseMs: 0 });
  const random = new Random(1);
  for (let step = 0; step < 8; step++) await workload.step(app, random);
  expect(await workload.finish([app])).toBe(true);
  return audit;
}

test.each<Quirk>(['none', 'restarts after a write'])('finds nothing wrong with a sound cache: %s', async (quirk) => {
  const { violations, checks } = await run(quirk);
  expect(violations).toEqual([]);
  expect(checks).toMatchObject({ 'bulk removals': 4, clears: 4 });
});

test.each<[Quirk, string]>([
  ['misses the last entry', 'G3'],
  ['removes a later write', 'G1'],
])('catches a removal that %s, in each of its caches', async (quirk, guarantee) => {
  expect((await run(quirk)).violations.map((violation) => violation.guarantee)).toEqual(Array(4).fill(guarantee));
});
