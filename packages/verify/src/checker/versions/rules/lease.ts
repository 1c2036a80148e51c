import { endOf, type HistoryOp } from '../../history.ts';
import type { LowerBoundRule, Observation } from '../observation.ts';
import { RunningMaximum } from '../running-maximum.ts';
import type { Timeline, TimelineCommit } from '../timeline.ts';

/** G4: a plain Write binds every read from one lease after it was acknowledged. */
export class LeaseRule implements LowerBoundRule {
  readonly guarantee = 'G4';
  readonly olderThan = 'a plain write that had ended more than a lease before the read started';
  private readonly due = new RunningMaximum<Observation>();

  constructor({ commits }: Timeline) {
    const dueAt = ({ write }: TimelineCommit) => endOf(write) + (write.lease ?? Infinity);
    for (const commit of commits.filter((each) => dueAt(each) < Infinity).sort((a, b) => dueAt(a) - dueAt(b))) {
      this.due.add(dueAt(commit), commit.rank, { op: commit.write, position: commit.rank, commit });
    }
  }

  lowerBound(read: HistoryOp): Observation | undefined {
    return this.due.highestBefore(read.start);
  }
}
