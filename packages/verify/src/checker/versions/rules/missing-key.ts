import { endOf, type HistoryOp, isMissing, isWrite, type ReportViolation } from '../../history.ts';
import { HiddenWrites } from '../hidden-writes.ts';
import { type Observation, proofOf } from '../observation.ts';
import { countBelow, RunningMaximum } from '../running-maximum.ts';
import type { Timeline, TimelineCommit } from '../timeline.ts';
import type { CommittedRule } from './committed.ts';

/**
 * Places the reads that found the key missing. Such a read has no version, so it is put at the earliest position that
 * explains it. Every rule asks only that later operations be no older, so if the earliest position leads to a
 * violation, any other position would too.
 */
export class MissingKeyReads {
  private readonly deleteRanks: number[];
  private readonly hiddenDeletes: HistoryOp[];
  private readonly hiddenDeleteGaps: HiddenWrites;
  private readonly firstPlainHidden: number;
  /** The operations that were explained by a hidden delete, in order of end. */
  private readonly hiddenDeleteUses: Observation[] = [];

  constructor(
    private readonly ops: readonly HistoryOp[],
    private readonly timeline: Timeline,
    committed: CommittedRule,
  ) {
    this.deleteRanks = timeline.commits.filter(({ write }) => isMissing(write.value)).map(({ rank }) => rank);
    this.hiddenDeletes = timeline.hidden.filter((write) => isMissing(write.value));
    this.hiddenDeleteGaps = new HiddenWrites(this.hiddenDeletes, ops, timeline, committed);
    this.firstPlainHidden = this.hiddenDeletes.find((write) => write.lease !== undefined)?.start ?? Infinity;
  }

  /** Returns undefined if no delete at or after `lowerBound` explains the read. */
  place(read: HistoryOp, lowerBound: Observation | undefined): Observation | undefined {
    if (!lowerBound || lowerBound.position === 0) return { op: read, position: 0, commit: undefined };
    const next = this.deleteFrom(lowerBound.position);
    const known = next && next.write.start <= endOf(read) ? next : undefined;
    const hidden = this.hiddenDeleteGaps.find(lowerBound.position, read);
    if (!hidden || hidden.gap > (next?.rank ?? Infinity)) {
      return known && { op: read, position: known.rank, commit: known, because: [lowerBound] };
    }
    const criticalGap = this.firstPlainHidden > endOf(read) && known?.write.lease === undefined;
    const use = { op: read, position: hidden.gap, commit: undefined, criticalGap, because: [lowerBound, hidden.write] };
    this.hiddenDeleteUses.push(use);
    return use;
  }

  /** Tells whether a hidden delete can lie just before a cas that expected a missing key, and if so records its use. */
  placeDeleteBefore(cas: HistoryOp, rank: number): boolean {
    if (this.hiddenDeleteGaps.find(rank - 1, cas)?.gap !== rank - 0.5) return false;
    const previous = this.timeline.at(rank - 1);
    this.hiddenDeleteUses.push({ op: cas, position: rank - 0.5, commit: undefined, because: [previous?.write] });
    return true;
  }

  /**
   * No write applies twice (G1). So if the key was seen missing, then with a value, then missing again, each of the two
   * absences needs a delete of its own.
   */
  checkEachDeleteOnce(report: ReportViolation): void {
    if (this.hiddenDeleteUses.length < 2) return;
    // Time and rank are negated, to find the lowest commit that an operation starting after a given time must meet.
    const later = new RunningMaximum<HistoryOp>();
    for (const op of this.ops.toReversed()) {
      const commit = this.timeline.commitOf(op);
      if (commit && !op.cached && !op.stale) later.add(-op.start, -commit.rank, op);
    }

    const evidence: (Observation | HistoryOp)[] = [];
    let needed = 0;
    let reached = 0;
    for (const use of this.hiddenDeleteUses) {
      if (use.position < reached) continue;
      const bound = isWrite(use.op) ? use.op : later.highestBefore(-endOf(use.op));
      const limit = (bound && this.timeline.commitOf(bound)?.rank) ?? Infinity;
      const known = this.deleteFrom(use.position);
      if (known && known.write.start <= endOf(use.op) && known.rank <= limit && known.write !== bound) continue;
      evidence.push(use);
      if ((this.hiddenDeletes[needed++]?.start ?? Number.NaN) <= endOf(use.op)) {
        if (bound) evidence.push(bound);
        reached = limit;
        continue;
      }
      report('G1', 'the key went missing more often than it was deleted', proofOf(...evidence));
      return;
    }
  }

  private deleteFrom(position: number): TimelineCommit | undefined {
    return this.timeline.at(this.deleteRanks[countBelow(this.deleteRanks, position)] ?? 0);
  }
}
