import { expect, onTestFinished, test, vi } from 'vitest';
import { scratchFolder } from '../../test/support.ts';
import { Environment } from './environment.ts';
import { EmbeddedStore } from './store.ts';

async function openStore() {
  const environment = await Environment.open(await scratchFolder());
  onTestFinished(() => environment.close());
  const reopen = () => new EmbeddedStore(environment, () => {}, new Set(['c']));
  return { environment, store: reopen(), reopen };
}

const commitOf = (changes, receipt?) => ({ cache: 'c', now: 0, changes, removals: [], fill: false, receipt });

test("a group's dependents are counted exactly, apart from other groups and from those before a purge", async () => {
  const { store } = await openStore();
  const dependents = (group, count, version) =>
    Array.from({ length: count }, (_, i) => ({
      key: `c/${group}-${version}-${i}`,
      kind: 'text',
      data: 'v',
      version,
      tags: { dependsOn: [group] },
    }));
  const exceeds = (...counts) => counts.map((count) => store.queries.hasMoreDependentsThan('g', count));
  await store.commit(commitOf([...dependents('f', 50, 1), ...dependents('g', 100, 1), ...dependents('h', 50, 1)]));
  expect(exceeds(0, 99, 100, 120, 1000)).toEqual([true, true, false, false, false]);

  await store.purge({ groups: ['g'], version: 2 });
  await store.commit(commitOf(dependents('g', 3, 3)));
  expect(exceeds(2, 3)).toEqual([true, false]);
});

test('a start reads the receipts once', async () => {
  const { environment, store, reopen } = await openStore();
  const receipt = { client: 'app', seq: 1, lowWatermark: 1, version: 1, keyChecksums: [] };
  await store.commit(commitOf([], receipt));
  expect(store.receipts()).toEqual([receipt]);

  const scans = vi.spyOn(environment.tables.receipts, 'getRange');
  expect(reopen().receipts()).toEqual([receipt]);
  expect(scans).toHaveBeenCalledOnce();
});
