import { endOf, type HistoryOp } from '../../history.ts';
import type { LowerBoundRule, Observation } from '../observation.ts';
import { RunningMaximum } from '../running-maximum.ts';
import type { Timeline, TimelineCommit } from '../timeline.ts';

/** A read that starts more than one lease after a plain Write was acknowledged may not return anything older (G4). */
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
