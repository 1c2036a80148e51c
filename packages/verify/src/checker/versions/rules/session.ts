import { type HistoryOp, isWrite, type Report } from '../../history.ts';
import type { FloorRule, Sighting } from '../sighting.ts';
import { Staircase } from '../staircase.ts';
import type { Commit, Timeline } from '../timeline.ts';

/** G5: a client's operations come after what it has written and read. */
export class Session implements FloorRule {
  readonly guarantee = 'G5';
  readonly olderThan = 'one that its client had already written or read';
  private readonly seen = new Map<HistoryOp['client'], Staircase<Sighting>>();

  see(sighting: Sighting, end: number): void {
    const { client, outcome, stale } = sighting.op;
    if (outcome !== 'ok' || stale) return;
    const seen = this.seen.get(client) ?? new Staircase();
    this.seen.set(client, seen);
    seen.add(end, sighting.position, sighting);
  }

  floor(op: HistoryOp): Sighting | undefined {
    return this.seen.get(op.client)?.highestBefore(op.start);
  }
}

/** G5: a client's writes apply in the order of their calls, even when they overlap. */
export function checkCallOrder(ops: readonly HistoryOp[], timeline: Timeline, report: Report): void {
  const previous = new Map<HistoryOp['client'], Commit>();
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
