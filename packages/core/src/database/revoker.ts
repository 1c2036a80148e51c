/** Stops the copies that a write is about to replace or remove from being served (R4, R15, R24). */
import type { Children } from '../children/children.ts';
import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { AdmittedWrite } from './admitted-write.ts';
import type { GroupIndex } from './group-index.ts';
import type { Publisher } from './publisher.ts';

export class Revoker {
  constructor(
    private readonly context: Context,
    private readonly parts: { readonly groups: GroupIndex; readonly children: Children },
    private readonly publisher: Publisher,
  ) {}

  /** A plain write waits for no holder. It only drops the copies of caches from which it removes many entries. */
  beforePlainWrite(write: AdmittedWrite): void {
    write.discardedCaches = this.cachesToDiscard(write);
    if (write.discardedCaches) this.publisher.discard(write.discardedCaches, undefined);
  }

  /** Calls `done` once no old copy of the write's keys or dependents can be served: perhaps at once. */
  beforeCriticalWrite(write: AdmittedWrite, done: () => void): void {
    const { groups, children } = this.parts;
    const { dependents, isBulk } = write.affected;
    let waiting = 1;
    const arrive = () => --waiting === 0 && done();

    write.discardedCaches = this.cachesToDiscard(write);
    if (write.discardedCaches) {
      waiting++;
      this.publisher.discard(write.discardedCaches, arrive);
    }
    waiting++;
    this.publisher.awaitPlainDiscards(arrive);
    write.frozen = isBulk || dependents.size === 0 ? write.writtenKeys : [...write.writtenKeys, ...dependents];
    const former = isBulk ? [] : this.formerDependentsOf(write);
    if (!former) {
      // They have left their stores, so no new copy of one can be made, and their caches need no lock.
      waiting++;
      children.discard(groups.cachesWithDependents(), arrive);
    }
    waiting++;
    this.publisher.freeze(write.frozen, former ?? [], arrive);
    arrive();
  }

  /** The caches in which the write removes too many keys to name, so that all of their copies are dropped (R24). */
  private cachesToDiscard({
    operation,
    affected,
    request,
    lockedCaches,
  }: AdmittedWrite): readonly string[] | undefined {
    const cleared = operation.type === 'clear' ? [operation.cache] : undefined;
    if (!affected.isBulk) return cleared;
    this.context.counters.bulkWrites++;
    // A bulk search does not look for former dependents, which may be in any cache that the write has locked.
    if (request.critical && this.parts.groups.formerSize > 0) return lockedCaches;
    return [...new Set([...(cleared ?? []), ...affected.caches])];
  }

  /**
   * The dependents that a plain write removed so recently that a holder may not have heard. Returns `undefined` if they
   * are too many to list, or the index cannot be read.
   */
  private formerDependentsOf({ operation, affected }: AdmittedWrite): Key[] | undefined {
    const { groups, children } = this.parts;
    if (groups.formerSize === 0) return [];
    const all = groups.affectedBy(operation, this.context.bounds.bulkKeys, 'former')?.orderedDependents;
    if (!all) return undefined;
    const former = all.filter((key) => !affected.dependents.has(key) && children.isHeld(key));
    this.context.counters.formerDependentsRevoked += former.length;
    return former;
  }
}
