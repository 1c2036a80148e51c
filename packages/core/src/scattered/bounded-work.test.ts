import { expect, test } from 'vitest';
import { Counters } from '../counters.ts';
import { DEFAULT_BOUNDS, DEFAULT_SETTINGS } from '../settings.ts';
import { Layout } from './layout.ts';
import { Primary } from './primary.ts';
import { SegmentStore } from './segment-store.ts';

const KEYS = 1000;
const bounds = { ...DEFAULT_BOUNDS, segments: 1, chunkKeys: 2 };
const member = (id, joinedAt = 1) => ({ id, address: id, weight: 1, joinedAt });

/** The primary of the only segment, in a view of two. The other member has a replica of every key. */
function primaryWithReplicas() {
  const members = [member('a'), member('b')];
  const self = members.find((each) => new Layout({ number: 1, members }, each, bounds).owns(0));
  const other = members.find((each) => each !== self).id;
  const store = new SegmentStore({});
  const context = { bounds, settings: DEFAULT_SETTINGS, counters: new Counters(), awakeMs: 0 };
  const batch = { addCopy() {}, transferRequests: [] };
  const parts = { context, store, outbox: { backlog: () => 0, batchFor: () => batch } };
  const layoutOf = (number, joinedAt) => new Layout({ number, members: [self, member(other, joinedAt)] }, self, bounds);
  const hadState = { hasStateOf: () => true };
  const first = new Primary(parts, layoutOf(1, 1), hadState);
  const records = Array.from({ length: KEYS }, (_, i) => {
    const record = store.put({
      segment: 0,
      key: `c/${i}`,
      revision: 1,
      entry: { kind: 'text', data: 'v' },
      receipts: [],
    });
    first.repair.onCopySent(record, other);
    first.repair.onStored(other, record.copy);
    return record;
  });
  const visited = () => records.filter(({ replicasLayout }) => replicasLayout !== first.layout).length;
  return { parts, layoutOf, first, records, visited };
}

test('a new view visits its records in slices, and is not fully replicated until it has seen them all', () => {
  const { parts, layoutOf, first, visited } = primaryWithReplicas();
  const primary = new Primary(parts, layoutOf(2, 1), first);
  expect(visited()).toBe(0);
  for (let ticks = 1; visited() < KEYS; ticks++) {
    expect(primary.isFullyReplicated).toBe(false);
    primary.tick();
    expect(visited()).toBe(ticks * 10 * bounds.chunkKeys);
  }
  primary.tick();
  expect(primary.isFullyReplicated).toBe(true);
});

test('a replica on a member that has joined again does not count, even for a record that missed a view', () => {
  const { parts, layoutOf, first, records } = primaryWithReplicas();
  const second = new Primary(parts, layoutOf(2, 2), first);
  const third = new Primary(parts, layoutOf(3, 2), second);
  expect(third.repair.isReplicated(records.at(-1))).toBe(false);
});

test('a state transfer forgets the replicas of its segment without visiting the records', () => {
  const { parts, layoutOf, records, visited } = primaryWithReplicas();
  const primary = new Primary(parts, layoutOf(3, 1), { hasStateOf: () => false });
  expect(visited()).toBe(0);
  expect(primary.repair.isReplicated(records[0])).toBe(false);
  expect(records[0].replicas).toEqual([]);
});
