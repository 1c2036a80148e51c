import { endOf, type HistoryOp, isWrite } from '../history.ts';
import type { CommittedRule } from './rules/committed.ts';
import { RunningMaximum } from './running-maximum.ts';
import type { Timeline } from './timeline.ts';

/**
 * A hidden write has an unknown outcome, and no read has revealed its version. If it was applied, it lies in a gap
 * between two commits of the timeline. This class finds the gaps that can hold one of a given set of hidden writes.
 */
export class HiddenWrites {
  /**
   * The writes by start time. The height of each is the rank that it must precede: that of the next write by the same
   * client, since one client's writes apply in order (G5).
   */
  private readonly writes = new RunningMaximum<HistoryOp>();
  /**
   * For each rank, the first open gap after it. A gap is closed if the commit after it is a cas whose `ifVersion` names
   * the commit before it, which proves that nothing was written in between.
   */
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

  /** Finds the earliest gap, at or after `from`, in which `op` can have observed one of the writes. */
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
