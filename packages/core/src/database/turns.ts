import { cacheOf, type Key } from '../entry.ts';
import { GroupWriters } from './group-writers.ts';
import type { Groups } from './groups.ts';
import { Locks } from './locks.ts';
import type { PendingWrite } from './pending-write.ts';

/**
 * Decides which writes must wait for which. A write waits for the earlier ones that share a key with it, that write a
 * group on which it depends, or that clear a cache which it touches. It never waits for a later one, so there is no
 * deadlock.
 */
export class Turns {
  private readonly locks = new Locks<PendingWrite>();
  private readonly writers = new GroupWriters();
  private readonly clearing = new Set<PendingWrite>();

  constructor(private readonly groups: Groups) {}

  get lockedKeys(): number {
    return this.locks.size;
  }

  /** The queue of the write's first key. */
  queueOf({ keys: [key] }: PendingWrite): readonly PendingWrite[] {
    return key === undefined ? [] : this.locks.queueOf(key);
  }

  hasCritWrite(key: Key): boolean {
    return this.locks.queueOf(key).some(({ order }) => order.critical);
  }

  /** Whether it is the write's turn at once. `others` are the writes admitted before it. */
  join(write: PendingWrite, others: { values(): readonly PendingWrite[] }): boolean {
    const { mutations, transaction, clears } = write.order;
    const { groups, dependents } = this.groups.reach(write.news, write.namedGroups, 'announced');
    const checked = transaction?.checks.map(({ key }) => key);
    const own = write.writtenKeys;
    write.keys = checked || dependents.size > 0 ? [...new Set([...own, ...(checked ?? []), ...dependents])] : own;
    write.groups = groups;
    write.taggings = this.groups.announce(mutations);

    if (write.taggings) {
      const dependsOn = new Set(mutations.flatMap(({ tags }) => tags?.dependsOn ?? []));
      for (const group of dependsOn) for (const earlier of this.writers.of(group)) follow(write, earlier);
    }
    for (const earlier of this.clearing) if (touches(write, earlier.home)) follow(write, earlier);
    if (clears !== undefined) {
      for (const earlier of others.values()) if (earlier.inLine && touches(earlier, clears)) follow(write, earlier);
      this.clearing.add(write);
    }
    write.inLine = true;
    this.writers.add(write);
    return this.locks.acquire(write);
  }

  /** Frees dependents that a write has removed, so that its own slow store holds up no write to another. */
  letGo(write: PendingWrite, dependents: readonly Key[]): PendingWrite[] {
    const freed = new Set(dependents);
    for (const { key } of write.order.transaction?.checks ?? []) freed.delete(key);
    write.keys = write.keys.filter((key) => !freed.has(key));
    write.frozen = write.frozen.filter((key) => !freed.has(key));
    return this.locks.release(write, [...freed]);
  }

  /** Takes a write out of every queue, and returns those whose turn it now is. */
  leave(write: PendingWrite): PendingWrite[] {
    if (!write.inLine) return [];
    write.inLine = false;
    if (write.taggings) this.groups.withdraw(write.taggings.values());
    this.writers.remove(write);
    if (this.clearing.size > 0) this.clearing.delete(write);
    const next = this.locks.release(write);
    for (const follower of write.followers ?? []) if (--follower.blockers === 0) next.push(follower);
    return next;
  }
}

function follow(later: PendingWrite, earlier: PendingWrite): void {
  earlier.followers ??= new Set();
  if (earlier.followers.has(later)) return;
  earlier.followers.add(later);
  later.blockers++;
}

function touches({ order, keys }: PendingWrite, cache: string): boolean {
  return order.clears === cache || keys.some((key) => cacheOf(key) === cache);
}
