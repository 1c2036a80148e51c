import { endOf, type HistoryOp, isWrite } from '../history.ts';
import type { CommittedRule } from './rules/committed.ts';
import { RunningMaximum } from './running-maximum.ts';
import type { Timeline } from './timeline.ts';

/** Where on the timeline some writes of unknown outcome can have been applied without showing their versions. */
export class HiddenWrites {
  /** By start, with the rank that each must precede: that of its client's next write (G5). */
  private readonly writes = new RunningMaximum<HistoryOp>();
  /** By rank, the first gap from there on that no cas has closed by naming the version before it. */
  private readonly openGaps: number[] = [];

  constructor(
    writes: readonly HistoryOp[],
    ops: readonly HistoryOp[],
    timeline: Timeline,
    private readonly committed: CommittedRule,
  ) {
    if (writes.length === 0) return;
    const limits = new Map(writes.map((write) => [write, Infinity]));
    const nextRank = new Map<HistoryOp['client'], number>();
    for (const op of ops.toReversed()) {
      const commit = isWrite(op) ? timeline.commitOf(op) : undefined;
      if (commit?.certain) nextRank.set(op.client, commit.rank);
      else if (limits.has(op)) limits.set(op, nextRank.get(op.client) ?? Infinity);
    }
    for (const [write, limit] of limits) this.writes.add(write.start, limit, write);

    let open = timeline.commits.length + 0.5;
    this.openGaps.push(open);
    for (const { rank, write, certain } of timeline.commits.toReversed()) {
      const named = certain && write.op === 'cas' && write.ifVersion;
      if (!named || named !== timeline.at(rank - 1)?.version) open = rank - 0.5;
      this.openGaps.push(open);
    }
    this.openGaps.reverse();
  }

  /** The earliest gap, at or after `from`, in which `op` can have met one of the writes. */
  find(from: number, op: HistoryOp): { gap: number; write: HistoryOp } | undefined {
    for (let gap = this.openFrom(from); ; ) {
      const write = this.writes.firstToReach(gap);
      if (!write || write.start > endOf(op)) return undefined;
      const earliest = this.openFrom(this.committed.lowerBound(write)?.position ?? 0);
      if (earliest <= gap) return { gap, write };
      gap = earliest;
    }
  }

  private openFrom(position: number): number {
    return this.openGaps[Math.floor(position)] ?? Infinity;
  }
}
