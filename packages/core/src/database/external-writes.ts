import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { GroupIndex } from './group-index.ts';
import type { LoadLeases } from './load-leases.ts';
import type { WritePipeline } from './write-pipeline.ts';

type Done = (error: Failure | undefined) => void;

export interface ExternalWriteParts {
  readonly groups: GroupIndex;
  readonly loadLeases: LoadLeases;
  readonly writes: WritePipeline;
}

/**
 * Removes the dependents of entries that changed in their source other than by a commit of this database (R15). A store
 * may report such a change at any moment, even in the middle of a call, so the work waits for the next tick or `sync`.
 */
export class ExternalWrites {
  /**
   * The groups of each write that timed out and then reached its source after all. Such a write may have been critical.
   */
  private readonly late: string[][] = [];
  /** The groups that other programs have written. One invalidation of them is in progress at a time. */
  private readonly due = new Set<string>();
  private underWay: Done[] | undefined;
  private waiting: Done[] = [];
  private retryAt = -Infinity;

  constructor(
    private readonly context: Context,
    private readonly parts: ExternalWriteParts,
  ) {}

  addLate(key: Key): void {
    this.late.push(this.parts.groups.groupsOf(key));
  }

  add(cache: string, key?: Key): void {
    for (const group of key === undefined ? [cache] : this.parts.groups.groupsOf(key)) this.due.add(group);
  }

  /** Calls `done`, perhaps at once, when the dependents of every change reported so far have been removed. */
  settle(done: Done): void {
    (this.due.size > 0 ? this.waiting : (this.underWay ?? this.waiting)).push(done);
    this.flush();
  }

  tick(now: number): void {
    for (const groups of this.late.splice(0))
      this.parts.writes.invalidate(groups, true, (error) => error && this.late.push(groups));
    if (this.due.size > 0 && now >= this.retryAt) this.flush();
  }

  private flush(): void {
    if (this.underWay) return;
    const { groups, loadLeases, writes } = this.parts;
    const written = [...this.due];
    const waiting = this.waiting;
    this.due.clear();
    this.waiting = [];
    if (!written.some((group) => groups.mayHaveDependents(group))) {
      loadLeases.supersede([], new Set(written), undefined);
      for (const done of waiting) done(undefined);
      return;
    }
    this.underWay = waiting;
    writes.invalidate(written, false, (error) => {
      this.underWay = undefined;
      // This comes before the callers are answered: a load that began earlier must not be stored afterwards.
      loadLeases.supersede([], new Set(written), undefined);
      if (error) {
        for (const group of written) this.due.add(group);
        this.retryAt = this.context.host.now() + this.context.settings.heartbeatMs;
      }
      for (const done of waiting) done(error);
      if (this.waiting.length > 0) this.flush();
    });
  }
}
