import { endOf, type HistoryOp, isMissing, isWrite, type Report } from '../../history.ts';
import { Hiding } from '../hiding.ts';
import { proofOf, type Sighting } from '../sighting.ts';
import { countBelow, Staircase } from '../staircase.ts';
import type { Commit, Timeline } from '../timeline.ts';
import type { Committed } from './committed.ts';

/**
 * A read of a missing key has no version, so it is put at the earliest position that explains it. Every rule asks only
 * that later operations be no older, so if that choice leads to a violation, any other would too.
 */
export class Absences {
  private readonly deleteRanks: number[];
  private readonly hiddenDeletes: HistoryOp[];
  private readonly hiding: Hiding;
  private readonly firstPlainHidden: number;
  /** The operations that were explained by a hidden delete, in order of end. */
  private readonly claims: Sighting[] = [];

  constructor(
    private readonly ops: readonly HistoryOp[],
    private readonly timeline: Timeline,
    committed: Committed,
  ) {
    this.deleteRanks = timeline.commits.filter(({ write }) => isMissing(write.value)).map(({ rank }) => rank);
    this.hiddenDeletes = timeline.hidden.filter((write) => isMissing(write.value));
    this.hiding = new Hiding(this.hiddenDeletes, ops, timeline, committed);
    this.firstPlainHidden = this.hiddenDeletes.find((write) => write.lease !== undefined)?.start ?? Infinity;
  }

  /** Undefined if no delete from `floor` on explains the read. */
  place(read: HistoryOp, floor: Sighting | undefined): Sighting | undefined {
    if (!floor || floor.position === 0) return { op: read, position: 0, commit: undefined };
    const next = this.deleteFrom(floor.position);
    const known = next && next.write.start <= endOf(read) ? next : undefined;
    const hidden = this.hiding.find(floor.position, read);
    if (!hidden || hidden.gap > (next?.rank ?? Infinity)) {
      return known && { op: read, position: known.rank, commit: known, because: [floor] };
    }
    const criticalGap = this.firstPlainHidden > endOf(read) && known?.write.lease === undefined;
    const claim = { op: read, position: hidden.gap, commit: undefined, criticalGap, because: [floor, hidden.write] };
    this.claims.push(claim);
    return claim;
  }

  /** Whether a hidden delete can lie just before a cas that expected a missing key. */
  claimGapBefore(cas: HistoryOp, rank: number): boolean {
    if (this.hiding.find(rank - 1, cas)?.gap !== rank - 0.5) return false;
    const previous = this.timeline.at(rank - 1);
    this.claims.push({ op: cas, position: rank - 0.5, commit: undefined, because: [previous?.write] });
    return true;
  }

  /** G1: absences that a value separates need a delete each, since none applies twice. */
  checkEachDeleteOnce(report: Report): void {
    if (this.claims.length < 2) return;
    // Time and rank are negated, to find the lowest commit that an operation starting after a given time must meet.
    const later = new Staircase<HistoryOp>();
    for (const op of this.ops.toReversed()) {
      const commit = this.timeline.commitOf(op);
      if (commit && !op.cached && !op.stale) later.add(-op.start, -commit.rank, op);
    }

    const grounds: (Sighting | HistoryOp)[] = [];
    let needed = 0;
    let reached = 0;
    for (const claim of this.claims) {
      if (claim.position < reached) continue;
      const bound = isWrite(claim.op) ? claim.op : later.highestBefore(-endOf(claim.op));
      const limit = (bound && this.timeline.commitOf(bound)?.rank) ?? Infinity;
      const known = this.deleteFrom(claim.position);
      if (known && known.write.start <= endOf(claim.op) && known.rank <= limit && known.write !== bound) continue;
      grounds.push(claim);
      if ((this.hiddenDeletes[needed++]?.start ?? Number.NaN) <= endOf(claim.op)) {
        if (bound) grounds.push(bound);
        reached = limit;
        continue;
      }
      report('G1', 'the key went missing more often than it was deleted', proofOf(...grounds));
      return;
    }
  }

  private deleteFrom(position: number): Commit | undefined {
    return this.timeline.at(this.deleteRanks[countBelow(this.deleteRanks, position)] ?? 0);
  }
}
