import { expect, test } from 'vitest';
import { DEFAULT_BOUNDS } from '../settings.ts';
import { GroupIndex } from './group-index.ts';
import { Removals } from './removals.ts';

const context = { bounds: DEFAULT_BOUNDS };
const invalidate = { type: 'invalidate', groups: ['g'] };
const dependent = (i) => ({ key: `c/${i}`, version: 1, tags: { dependsOn: ['g'] } });

/** An index whose store has this many dependents of the group `g`, and counts the entries that it reads. */
function storedGroup(size) {
  const work = { reads: 0 };
  const stored = {
    tagsOf: () => void work.reads++,
    *dependentsOf(group) {
      for (let i = 0; group === 'g' && i < size; i++, work.reads++) yield dependent(i);
    },
    hasMoreDependentsThan: (_, count) => size > count,
  };
  return { work, index: new GroupIndex(context, {}, stored, []) };
}

test('a stored group that is too large to list is counted instead', () => {
  const { work, index } = storedGroup(5001);
  expect(index.affectedBy(invalidate, 5000)).toBeUndefined();
  expect(work.reads).toBeLessThan(50);
});

test('a stored group at the limit is listed, and each entry is read once', () => {
  const { work, index } = storedGroup(5000);
  expect(index.affectedBy(invalidate, 5000).dependents.size).toBe(5000);
  expect(work.reads).toBe(5000);
});

test("a bulk removal is planned without copying its dependents, and spares the write's own key", () => {
  const entries = Array.from({ length: 100 }, (_, i) => dependent(i));
  const index = new GroupIndex(context, {}, undefined, entries);
  const edit = { key: 'c/0', kind: 'text', data: 'v', tags: { group: 'g', dependsOn: [] } };
  const operation = { type: 'edit', edits: [edit] };
  const search = index.findInBulk(operation);
  let affected;
  while (!affected) affected = search.next().value;

  const removals = new Removals(context, { catalog: { rules: () => ({ store: 'memory' }) } }, {});
  const { before } = removals.plan({ commitCache: 'c', operation, affected });
  expect(before).toBe(affected.orderedDependents);
  expect(before).toEqual(entries.slice(1).map(({ key }) => key));
});
