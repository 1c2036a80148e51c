import type { HistoryOp } from '../../history.ts';
import type { FloorRule, Sighting } from '../sighting.ts';
import { Staircase } from '../staircase.ts';

/** G2: whatever anyone has seen is in the database, so a CritRead, or a write, that starts later comes after it. */
export class Committed implements FloorRule {
  readonly guarantee = 'G2';
  readonly olderThan = 'one that the database had before this critical read started';
  private readonly seen = new Staircase<Sighting>();

  see(sighting: Sighting, end: number): void {
    this.seen.add(end, sighting.position, sighting);
  }

  floor(op: HistoryOp): Sighting | undefined {
    return this.seen.highestBefore(op.start);
  }
}
