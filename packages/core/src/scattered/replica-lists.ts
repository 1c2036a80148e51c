/**
 * Brings the records' lists of replicas into a new view.
 *
 * A change of view can outdate the list of every record, and there can be millions. So each record remembers the layout
 * for which its list is right, and is corrected when it is first used in a later one. A pass in the background reaches
 * the records that nobody uses.
 */
import type { Layout } from './layout.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';

/** Must be called before a record's `replicas` or `currentReplica` is read, and before a replica is added. */
export function refreshReplicas(record: KeyRecord, layout: Layout, store: SegmentStore): void {
  const before = record.replicasLayout;
  if (before === layout) return;
  record.replicasLayout = layout;
  if (!before) return;
  // A state transfer learns the replicas afresh, because another primary may have moved them.
  const isTransferred = before.number < store.segment(record.copy.segment).transferView;
  // Replicas on members that have left, or have left and joined again, no longer exist.
  const remains = (id: string) =>
    !isTransferred && !!layout.other(id) && layout.other(id)?.joinedAt === before.other(id)?.joinedAt;
  if (!record.replicas.every(remains)) record.replicas = record.replicas.filter(remains);
  if (record.currentReplica !== undefined && !record.replicas.includes(record.currentReplica))
    record.currentReplica = undefined;
}

/** The pass over the segments that a primary has kept from its last view. */
export class InheritedRecords {
  private remaining: Iterator<KeyRecord, undefined> | undefined;

  constructor(store: SegmentStore, segments: readonly number[]) {
    const occupied = segments.filter((segment) => store.segments.get(segment)?.records.size);
    if (occupied.length > 0) this.remaining = recordsIn(store, occupied);
  }

  get isDone(): boolean {
    return this.remaining === undefined;
  }

  /** Visits at most `limit` more records. These may include records that were added after the pass began. */
  advance(limit: number, visit: (record: KeyRecord) => void): void {
    for (let step = 0; this.remaining && step < limit; step++) {
      const record = this.remaining.next().value;
      if (record) visit(record);
      else this.remaining = undefined;
    }
  }
}

function* recordsIn(store: SegmentStore, segments: readonly number[]): Generator<KeyRecord, undefined> {
  for (const segment of segments) yield* store.segment(segment).records.values();
}
