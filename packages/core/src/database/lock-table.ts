import { cacheOf, type Key } from '../entry.ts';
import type { AdmittedWrite } from './admitted-write.ts';
import type { GroupIndex } from './group-index.ts';
import { GroupWriters } from './group-writers.ts';
import { KeyQueues } from './key-queues.ts';

/**
 * Decides which writes must wait for which. A write waits for the earlier ones that share a key with it, that write a
 * group on which it depends, or that clear a cache which it touches. It never waits for a later one, so there is no
 * deadlock.
 */
export class LockTable {
  private readonly keyQueues = new KeyQueues<AdmittedWrite>();
  private readonly writers = new GroupWriters();
  private readonly clearing = new Set<AdmittedWrite>();

  constructor(private readonly groups: GroupIndex) {}

  get lockedKeys(): number {
    return this.keyQueues.size;
  }

  /** The queue of the write's first key. */
  queueOf({ keys: [key] }: AdmittedWrite): readonly AdmittedWrite[] {
    return key === undefined ? [] : this.keyQueues.queueOf(key);
  }

  hasCritWrite(key: Key): boolean {
    return this.keyQueues.queueOf(key).some(({ request }) => request.critical);
  }

  /** Whether it is the write's turn at once. `others` are the writes admitted before it. */
  acquire(write: AdmittedWrite, others: { values(): readonly AdmittedWrite[] }): boolean {
    const { mutations, transaction, clears } = write.request;
    const { groups, dependents } = this.groups.affectedBy(write.groupWritingMutations, write.namedGroups, 'announced');
    const checked = transaction?.checks.map(({ key }) => key);
    const own = write.writtenKeys;
    write.keys = checked || dependents.size > 0 ? [...new Set([...own, ...(checked ?? []), ...dependents])] : own;
    write.groups = groups;
    write.taggings = this.groups.announce(mutations);

    if (write.taggings) {
      const dependsOn = new Set(mutations.flatMap(({ tags }) => tags?.dependsOn ?? []));
      for (const group of dependsOn) for (const earlier of this.writers.of(group)) follow(write, earlier);
    }
    for (const earlier of this.clearing) if (touches(write, earlier.commitCache)) follow(write, earlier);
    if (clears !== undefined) {
      for (const earlier of others.values()) if (earlier.inQueue && touches(earlier, clears)) follow(write, earlier);
      this.clearing.add(write);
    }
    write.inQueue = true;
    this.writers.add(write);
    return this.keyQueues.acquire(write);
  }

  /** Frees dependents that a write has removed, so that its own slow store holds up no write to another. */
  releaseDependents(write: AdmittedWrite, dependents: readonly Key[]): AdmittedWrite[] {
    const freed = new Set(dependents);
    for (const { key } of write.request.transaction?.checks ?? []) freed.delete(key);
    write.keys = write.keys.filter((key) => !freed.has(key));
    write.frozen = write.frozen.filter((key) => !freed.has(key));
    return this.keyQueues.release(write, [...freed]);
  }

  /** Takes a write out of every queue, and returns those whose turn it now is. */
  release(write: AdmittedWrite): AdmittedWrite[] {
    if (!write.inQueue) return [];
    write.inQueue = false;
    if (write.taggings) this.groups.withdraw(write.taggings.values());
    this.writers.remove(write);
    if (this.clearing.size > 0) this.clearing.delete(write);
    const next = this.keyQueues.release(write);
    for (const follower of write.followers ?? []) if (--follower.blockers === 0) next.push(follower);
    return next;
  }
}

function follow(later: AdmittedWrite, earlier: AdmittedWrite): void {
  earlier.followers ??= new Set();
  if (earlier.followers.has(later)) return;
  earlier.followers.add(later);
  later.blockers++;
}

function touches({ request, keys }: AdmittedWrite, cache: string): boolean {
  return request.clears === cache || keys.some((key) => cacheOf(key) === cache);
}
