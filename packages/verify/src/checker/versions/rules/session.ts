import { type HistoryOp, isWrite, type ReportViolation } from '../../history.ts';
import type { LowerBoundRule, Observation } from '../observation.ts';
import { RunningMaximum } from '../running-maximum.ts';
import type { Timeline, TimelineCommit } from '../timeline.ts';

/** A client's operations are ordered after everything that the same client has already written or read (G5). */
export class SessionRule implements LowerBoundRule {
  readonly guarantee = 'G5';
  readonly olderThan = 'one that its client had already written or read';
  private readonly seen = new Map<HistoryOp['client'], RunningMaximum<Observation>>();

  see(observation: Observation, end: number): void {
    const { client, outcome, stale } = observation.op;
    if (outcome !== 'ok' || stale) return;
    const seen = this.seen.get(client) ?? new RunningMaximum();
    this.seen.set(client, seen);
    seen.add(end, observation.position, observation);
  }

  lowerBound(op: HistoryOp): Observation | undefined {
    return this.seen.get(op.client)?.highestBefore(op.start);
  }
}

/** A client's writes apply in the order of their calls, even when the calls overlap (G5). */
export function checkCallOrder(ops: readonly HistoryOp[], timeline: Timeline, report: ReportViolation): void {
  const previous = new Map<HistoryOp['client'], TimelineCommit>();
  for (const op of ops) {
    const commit = isWrite(op) ? timeline.commitOf(op) : undefined;
    if (!commit?.certain) continue;
    const earlier = previous.get(op.client);
    if (earlier && earlier.rank > commit.rank) {
      const proof = [earlier.write, earlier.revealedBy, op, commit.revealedBy];
      report('G5', "a client's writes were applied in another order than it called them", proof);
    }
    previous.set(op.client, commit);
  }
}
