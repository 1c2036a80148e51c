import type { HistoryOp } from '../../history.ts';
import type { LowerBoundRule, Observation } from '../observation.ts';
import { RunningMaximum } from '../running-maximum.ts';
import type { Timeline, TimelineCommit } from '../timeline.ts';

/**
 * Once any client has seen a CritWrite, or a write that followed it, no read that starts later may return anything
 * older than that CritWrite (G3).
 */
export class CriticalWriteRule implements LowerBoundRule {
  readonly guarantee = 'G3';
  readonly olderThan = 'a critical write that was visible before the read started';
  private readonly visible = new RunningMaximum<Observation>();
  /** For each rank, the last critical commit at or before it. */
  private readonly last: (TimelineCommit | undefined)[] = [undefined];

  constructor({ commits, hidden }: Timeline) {
    const anyPlainHidden = hidden.some((write) => write.lease !== undefined);
    for (const commit of commits) {
      const critical = commit.write.lease === undefined && (commit.certain || !anyPlainHidden);
      this.last.push(critical ? commit : this.last.at(-1));
    }
  }

  see(observation: Observation, end: number): void {
    const commit = this.last[Math.floor(observation.position)];
    if (observation.criticalGap || commit?.rank === observation.position) {
      this.visible.add(end, observation.position, observation);
    } else if (commit) {
      this.visible.add(end, commit.rank, { op: observation.op, position: commit.rank, commit, because: [observation] });
    }
  }

  lowerBound(read: HistoryOp): Observation | undefined {
    return this.visible.highestBefore(read.start);
  }
}
