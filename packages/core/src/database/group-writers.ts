import type { PendingWrite } from './pending-write.ts';

interface Roster {
  /** Some may have left the line. */
  writes: PendingWrite[];
  inLine: number;
}

/** The writes in line that write each group. Every write passes through, so these are lists, which are tidied in bulk. */
export class GroupWriters {
  private readonly rosters = new Map<string, Roster>();

  of(group: string): PendingWrite[] {
    return this.rosters.get(group)?.writes.filter(({ inLine }) => inLine) ?? [];
  }

  add(write: PendingWrite): void {
    for (const group of write.groups) {
      const roster = this.rosters.get(group) ?? { writes: [], inLine: 0 };
      if (roster.inLine++ === 0) this.rosters.set(group, roster);
      roster.writes.push(write);
    }
  }

  /** The write has left the line. */
  remove(write: PendingWrite): void {
    for (const group of write.groups) {
      const roster = this.rosters.get(group);
      if (!roster || --roster.inLine === 0) this.rosters.delete(group);
      else if (roster.writes.length > 2 * roster.inLine) roster.writes = this.of(group);
    }
  }
}
