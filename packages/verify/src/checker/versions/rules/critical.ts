import type { HistoryOp } from '../../history.ts';
import type { FloorRule, Sighting } from '../sighting.ts';
import { Staircase } from '../staircase.ts';
import type { Commit, Timeline } from '../timeline.ts';

/** G3: a CritWrite binds every read from the moment that anyone sees it, or a write that came after it. */
export class Critical implements FloorRule {
  readonly guarantee = 'G3';
  readonly olderThan = 'a critical write that was visible before the read started';
  private readonly visible = new Staircase<Sighting>();
  /** By rank, the last critical commit up to it. */
  private readonly last: (Commit | undefined)[] = [undefined];

  constructor({ commits, hidden }: Timeline) {
    const anyPlainHidden = hidden.some((write) => write.lease !== undefined);
    for (const commit of commits) {
      const critical = commit.write.lease === undefined && (commit.certain || !anyPlainHidden);
      this.last.push(critical ? commit : this.last.at(-1));
    }
  }

  see(sighting: Sighting, end: number): void {
    const commit = this.last[Math.floor(sighting.position)];
    if (sighting.criticalGap || commit?.rank === sighting.position) {
      this.visible.add(end, sighting.position, sighting);
    } else if (commit) {
      this.visible.add(end, commit.rank, { op: sighting.op, position: commit.rank, commit, because: [sighting] });
    }
  }

  floor(read: HistoryOp): Sighting | undefined {
    return this.visible.highestBefore(read.start);
  }
}
