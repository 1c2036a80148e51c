import type { AdmittedWrite } from './admitted-write.ts';

interface WriterList {
  /** May include writes that have finished. `inQueue` counts the others. */
  writes: AdmittedWrite[];
  inQueue: number;
}

/** The queued writes that may write each group. Every write passes through, so finished ones are removed in bulk. */
export class GroupWriters {
  private readonly lists = new Map<string, WriterList>();

  of(group: string): AdmittedWrite[] {
    return this.lists.get(group)?.writes.filter(({ inQueue }) => inQueue) ?? [];
  }

  add(write: AdmittedWrite): void {
    for (const group of write.groups) {
      const list = this.lists.get(group) ?? { writes: [], inQueue: 0 };
      if (list.inQueue++ === 0) this.lists.set(group, list);
      list.writes.push(write);
    }
  }

  /** Called once the write's `inQueue` is false. */
  remove(write: AdmittedWrite): void {
    for (const group of write.groups) {
      const list = this.lists.get(group);
      if (!list || --list.inQueue === 0) this.lists.delete(group);
      else if (list.writes.length > 2 * list.inQueue) list.writes = this.of(group);
    }
  }
}
