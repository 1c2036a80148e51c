import { sameEntry } from '@tiercache/core';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { faultOf, mayDiffer } from './copy-fault.ts';

const at = (version, data = `v${version}`) => ({ version, kind: 'text', data });
const gone = (version) => ({ version, kind: 'missing', data: '' });

test.each([
  ['stale', at(1), at(2), at(1), at(2)],
  ['stale', at(1), at(3), at(2), at(9)],
  ['stale', gone(1), at(2), gone(1), at(2)],
  ['wrong value', at(2, 'x'), at(2), at(2, 'x'), at(5)],
  ['wrong value', gone(7), at(2), gone(7), at(2)],
  ['ahead', at(7), at(2), at(7), at(2)],
  ['ahead', at(7), at(2), at(7), at(9)],
  ['not in the database', at(1), undefined, at(1), undefined],
])('finds a copy that is %s (case %#)', (fault, firstCopy, firstStored, copy, stored) => {
  expect(faultOf({ firstCopy, firstStored, copy, stored })).toBe(fault);
});

test.each([
  ['an expired copy', true, 'embedded', { ...at(1), expiresAt: 100 }, undefined],
  ['a missing copy of an expired entry', true, 'embedded', gone(1), { ...at(1), expiresAt: 99 }],
  ['a missing copy of a live entry', false, 'embedded', gone(1), { ...at(1), expiresAt: 101 }],
  ['a copy that has not expired', false, 'embedded', { ...at(1), expiresAt: 101 }, undefined],
  ['a copy of what the embedded store lacks', false, 'embedded', at(1), undefined],
  ['a copy of an evicted key', true, 'memory', at(1), undefined],
  ['an old copy of a key that is remembered', false, 'memory', at(1), at(2)],
  ['a missing copy of a key in memory', false, 'memory', gone(1), at(2)],
  ['a copy of a forgotten key', true, 'module', at(1), undefined],
  ['an old copy of a loaded key', false, 'module', at(1), at(2)],
  ['a missing copy of a key that its source has gained', true, 'module', gone(1), at(2)],
])('%s may differ: %s', (_, allowed, store, copy, stored) => {
  expect(mayDiffer(copy, stored, { store, clusterTime: 100 })).toBe(allowed);
});

test.each([
  ['a row that the database has forgotten', undefined, at(3, 'a'), at(0, 'a'), at(3, 'a'), at(0, 'a')],
  ['a row that SQL has changed', 'stale', at(3, 'a'), at(0, 'b'), at(3, 'a'), at(0, 'b')],
  ['a row that SQL has deleted', 'stale', at(3, 'a'), undefined, at(3, 'a'), undefined],
  ['a missing key that has a row', 'stale', gone(3), at(0, 'a'), gone(3), at(0, 'a')],
  ['a row loaded between the reads', undefined, at(3, 'a'), at(0, 'b'), at(4, 'c'), at(0, 'd')],
  ['a key that was missing again between the reads', undefined, gone(3), at(0, 'a'), gone(4), at(0, 'b')],
])('%s has the fault: %s', (_, fault, firstCopy, firstStored, copy, stored) => {
  expect(faultOf({ firstCopy, firstStored, copy, stored }, 'stream')).toBe(fault);
});

test('only a table that is not captured may differ from its copies', () => {
  const allowed = (capture) => mayDiffer(gone(1), at(0), { store: 'postgres', capture, clusterTime: 100 });
  expect(['stream', 'none', ''].map(allowed)).toEqual([false, true, false]);
});

test('finds no fault in a copy that follows the database, whatever is written or deleted between the reads', () => {
  const moments = fc.array(fc.nat(7), { minLength: 4, maxLength: 4 });
  fc.assert(
    fc.property(fc.array(fc.boolean(), { minLength: 8, maxLength: 8 }), moments, (deletes, unsorted) => {
      const history = deletes.map((deleted, index) => (deleted ? gone(index + 1) : at(index + 1)));
      const [firstCopy, first, copy, second] = unsorted.toSorted().map((moment) => history[moment]);
      fc.pre(!sameEntry(firstCopy, first));
      const [firstStored, stored] = [first, second].map((entry) => (entry.kind === 'missing' ? undefined : entry));
      expect(faultOf({ firstCopy, firstStored, copy, stored })).toBeUndefined();
    }),
    { numRuns: 2000 },
  );
});
