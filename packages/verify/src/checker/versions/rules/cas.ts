import { endOf, type HistoryOp, identity, isMissing, type ReportViolation } from '../../history.ts';
import { HiddenWrites } from '../hidden-writes.ts';
import { type Observation, proofOf } from '../observation.ts';
import type { Timeline, TimelineCommit } from '../timeline.ts';
import type { CommittedRule } from './committed.ts';
import type { MissingKeyReads } from './missing-key.ts';

function expectsMissing(cas: HistoryOp): boolean {
  return cas.ifVersion === undefined ? isMissing(cas.expect) : cas.ifVersion === 0;
}

/** `commit` is undefined for the initial state. */
function matches(cas: HistoryOp, commit: TimelineCommit | undefined): boolean {
  if (expectsMissing(cas)) return isMissing(commit?.write.value);
  if (cas.ifVersion !== undefined) return commit?.version === cas.ifVersion;
  return identity(commit?.write.value) === identity(cas.expect);
}

/**
 * Checks compare-and-set (cas) operations. A cas that was applied must have found what it expected. For a cas that
 * ended in conflict, the key must have held something else at some point during the call.
 */
export class CasRule {
  private readonly anyHidden: HiddenWrites;
  private readonly hiddenValues: HiddenWrites;
  /** For each value, the start time of the first hidden write of that value. */
  private readonly firstHiddenStart = new Map<unknown, number>();
  private readonly firstPlainHidden: number;
  /** For each rank, the next commit that has a different value. Built on first use. */
  private changes: (TimelineCommit | undefined)[] | undefined;

  constructor(
    ops: readonly HistoryOp[],
    private readonly timeline: Timeline,
    committed: CommittedRule,
    private readonly missingReads: MissingKeyReads,
    private readonly report: ReportViolation,
  ) {
    const values = timeline.hidden.filter((write) => !isMissing(write.value));
    this.anyHidden = new HiddenWrites(timeline.hidden, ops, timeline, committed);
    this.hiddenValues = new HiddenWrites(values, ops, timeline, committed);
    this.firstPlainHidden = timeline.hidden.find((write) => write.lease !== undefined)?.start ?? Infinity;
    for (const write of timeline.hidden.toReversed()) this.firstHiddenStart.set(identity(write.value), write.start);
  }

  checkApplied({ write: cas, rank, version, revealedBy }: TimelineCommit): void {
    const previous = this.timeline.at(rank - 1);
    if (matches(cas, previous) || this.canFollowHidden(cas, rank, version, previous)) return;
    const proof = [previous?.write, previous?.revealedBy, cas, revealedBy];
    this.report('linearizability', 'a cas was applied although the key did not hold what it expected', proof);
  }

  /** Finds the earliest position, at or after `lowerBound`, at which the cas can have met its conflict. */
  placeConflict(cas: HistoryOp, lowerBound: Observation | undefined): Observation | undefined {
    const from = lowerBound?.position ?? 0;
    if (!Number.isInteger(from) || !matches(cas, this.timeline.at(from))) return undefined;
    const next = cas.ifVersion ? this.timeline.at(from + 1) : this.changeAfter(from);
    const hidden = (expectsMissing(cas) ? this.hiddenValues : this.anyHidden).find(from, cas);
    if (hidden && hidden.gap < (next?.rank ?? Infinity)) {
      const criticalGap = this.firstPlainHidden > endOf(cas) && next?.write.lease === undefined;
      return { op: cas, position: hidden.gap, commit: undefined, criticalGap, because: [lowerBound, hidden.write] };
    }
    if (next && next.write.start <= endOf(cas))
      return { op: cas, position: next.rank, commit: next, because: [lowerBound] };
    const explanation = 'a cas met a conflict although the key held what it expected throughout';
    this.report('linearizability', explanation, proofOf(lowerBound, cas));
    return undefined;
  }

  private canFollowHidden(
    cas: HistoryOp,
    rank: number,
    version: number,
    previous: TimelineCommit | undefined,
  ): boolean {
    if (expectsMissing(cas)) return this.missingReads.placeDeleteBefore(cas, rank);
    if (this.anyHidden.find(rank - 1, cas)?.gap !== rank - 0.5) return false;
    if (cas.ifVersion !== undefined) return (previous?.version ?? 0) < cas.ifVersion && cas.ifVersion < version;
    return (this.firstHiddenStart.get(identity(cas.expect)) ?? Number.NaN) <= endOf(cas);
  }

  private changeAfter(rank: number): TimelineCommit | undefined {
    if (!this.changes) {
      let change: TimelineCommit | undefined;
      this.changes = [undefined];
      for (const commit of this.timeline.commits.toReversed()) {
        if (identity(commit.write.value) !== identity(this.timeline.at(commit.rank - 1)?.write.value)) change = commit;
        this.changes.push(change);
      }
      this.changes.reverse();
    }
    return this.changes[rank];
  }
}
