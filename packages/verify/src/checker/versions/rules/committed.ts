import type { HistoryOp } from '../../history.ts';
import type { LowerBoundRule, Observation } from '../observation.ts';
import { RunningMaximum } from '../running-maximum.ts';

/**
 * Whatever any client has seen is committed in the database. A CritRead or a write that starts later must therefore be
 * ordered after it (G2).
 */
export class CommittedRule implements LowerBoundRule {
  readonly guarantee = 'G2';
  readonly olderThan = 'one that the database had before this critical read started';
  private readonly seen = new RunningMaximum<Observation>();

  see(observation: Observation, end: number): void {
    this.seen.add(end, observation.position, observation);
  }

  lowerBound(op: HistoryOp): Observation | undefined {
    return this.seen.highestBefore(op.start);
  }
}
