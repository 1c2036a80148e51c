import { endOf, type HistoryOp } from '../../history.ts';
import type { FloorRule, Sighting } from '../sighting.ts';
import { Staircase } from '../staircase.ts';
import type { Commit, Timeline } from '../timeline.ts';

/** G4: a plain Write binds every read from one lease after it was acknowledged. */
export class Lease implements FloorRule {
  readonly guarantee = 'G4';
  readonly olderThan = 'a plain write that had ended more than a lease before the read started';
  private readonly due = new Staircase<Sighting>();

  constructor({ commits }: Timeline) {
    const dueAt = ({ write }: Commit) => endOf(write) + (write.lease ?? Infinity);
    for (const commit of commits.filter((each) => dueAt(each) < Infinity).sort((a, b) => dueAt(a) - dueAt(b))) {
      this.due.add(dueAt(commit), commit.rank, { op: commit.write, position: commit.rank, commit });
    }
  }

  floor(read: HistoryOp): Sighting | undefined {
    return this.due.highestBefore(read.start);
  }
}
