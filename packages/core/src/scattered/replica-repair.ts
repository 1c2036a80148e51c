import type { Context } from '../context.ts';
import { assert } from '../errors.ts';
import type { Layout } from './layout.ts';
import type { CopyId } from './messages.ts';
import { BATCH_BYTES, type Outbox } from './outbox.ts';
import { refreshReplicas } from './replica-lists.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';

/** A response that is held back until another member has stored this revision of a key, or a later one. */
interface Waiter {
  readonly revision: number;
  readonly done: () => void;
}

/**
 * Brings each of a primary's keys to exactly two copies, in one view. A record goes through these steps:
 * 1. If no other member is known to have its current revision, the copy is sent to one.
 * 2. Once that replica is confirmed, the members with older replicas are told to drop them.
 * 3. If the record is a tombstone whose receipts have expired, its last replica is dropped, and then the record itself.
 *
 * Messages can be lost, so a step that is not confirmed within `suspectAfter` is repeated.
 */
export class ReplicaRepair {
  /** Records whose next step a tick should take. */
  private readonly due = new Set<KeyRecord>();
  /** Records whose last step is unconfirmed, with the `awakeMs` at which to repeat it, roughly earliest first. */
  private readonly awaitingAck = new Map<KeyRecord, number>();
  /** Records that a change of view has left with only one copy. The cluster has not settled while there are any. */
  private readonly underReplicated = new Set<KeyRecord>();
  private readonly waiters = new Map<KeyRecord, Waiter[]>();
  /** Records that a response is waiting for, and whose copies go out with the next flush. */
  private readonly unsent = new Set<KeyRecord>();

  constructor(
    private readonly context: Context,
    private readonly layout: Layout,
    private readonly store: SegmentStore,
    private readonly outbox: Outbox,
  ) {}

  get size(): number {
    return this.due.size + this.awaitingAck.size;
  }

  get isFullyReplicated(): boolean {
    return this.underReplicated.size === 0;
  }

  /**
   * Whether the record's current state would survive this node's crash. The only member of a view has nowhere to
   * replicate to, so all its records count as replicated.
   */
  isReplicated(record: KeyRecord): boolean {
    refreshReplicas(record, this.layout, this.store);
    return record.currentReplica !== undefined || !this.layout.next;
  }

  /** Takes charge of a record from an earlier view or a state transfer, and schedules any step that it needs. */
  inherit(record: KeyRecord): void {
    if (!this.isReplicated(record)) this.underReplicated.add(record);
    if (!this.isReplicated(record) || record.replicas.length > 1 || isObsoleteTombstone(record)) this.schedule(record);
  }

  schedule(record: KeyRecord): void {
    this.awaitingAck.delete(record);
    this.due.add(record);
  }

  /** Notes that the record's copy is being sent to a member, which may have a replica from now on. */
  onCopySent(record: KeyRecord, to: string): void {
    refreshReplicas(record, this.layout, this.store);
    record.addReplica(to);
    this.due.delete(record);
    if (!this.awaitingAck.has(record)) this.expectAck(record);
  }

  /** Calls `done` once another member has stored the record's current revision, or a later one. */
  whenReplicated(record: KeyRecord, done: () => void): void {
    assert(this.layout.next, 'a response waits for a replica only if there is another member');
    const waiters = this.waiters.get(record) ?? [];
    waiters.push({ revision: record.copy.revision, done });
    this.waiters.set(record, waiters);
  }

  /** Like `whenReplicated`, but also sends the copy: to the given member, or else to one that the next flush picks. */
  replicate(record: KeyRecord, done: () => void, to?: string): void {
    this.whenReplicated(record, done);
    if (to !== undefined) {
      this.sendCopy(record, to);
      return;
    }
    this.unsent.add(record);
    this.outbox.flushSoon();
  }

  /**
   * Sends the copies that responses are waiting for. To save a round trip, they join a batch that already carries a
   * write, if there is one. Otherwise they go to the next member.
   */
  onFlush(): void {
    const to = this.unsent.size > 0 ? (this.outbox.memberWithPendingWrite() ?? this.layout.next?.id) : undefined;
    if (to !== undefined) for (const record of this.unsent) this.sendCopy(record, to);
    this.unsent.clear();
  }

  onStored(from: string, { segment, key, revision }: CopyId): void {
    const record = this.store.get(segment, key);
    if (!record) return;
    refreshReplicas(record, this.layout, this.store);
    this.underReplicated.delete(record);
    if (revision === record.copy.revision && record.currentReplica === undefined) {
      record.currentReplica = from;
      this.schedule(record);
    }
    const waiters = this.waiters.get(record);
    if (!waiters) return;
    const later = waiters.filter((waiter) => waiter.revision > revision);
    if (later.length > 0) this.waiters.set(record, later);
    else this.waiters.delete(record);
    for (const waiter of waiters) if (waiter.revision <= revision) waiter.done();
  }

  onDropped(from: string, { segment, key, revision }: CopyId): void {
    const record = this.store.get(segment, key);
    // The confirmation is out of date if the key has changed, because the member may have received the newer copy
    // since.
    if (record?.copy.revision !== revision) return;
    refreshReplicas(record, this.layout, this.store);
    record.replicas = record.replicas.filter((id) => id !== from);
    if (record.replicas.every((id) => id === record.currentReplica)) this.schedule(record);
  }

  tick(): void {
    const { awakeMs, bounds } = this.context;
    for (const [record, at] of this.awaitingAck) {
      if (awakeMs < at) break;
      this.schedule(record);
    }
    const { next } = this.layout;
    let steps = 4 * bounds.chunkKeys;
    for (const record of this.due) {
      if (--steps < 0 || (next && this.outbox.backlog(next.id) > 4 * BATCH_BYTES)) break;
      this.due.delete(record);
      if (this.isReplicated(record)) {
        this.cleanUp(record);
      } else if (next) {
        this.context.counters.copiesRestored++;
        this.sendCopy(record, next.id);
      }
    }
  }

  /**
   * Drops the replicas that a replicated record no longer needs. A tombstone's own replica is dropped only after every
   * older replica is gone. Otherwise a crash of this node would leave only an old value, and bring the deleted key
   * back.
   */
  private cleanUp(record: KeyRecord): void {
    assert(this.isReplicated(record), 'older replicas are dropped only once the current state has a replica');
    const { segment, key, revision } = record.copy;
    const older = record.replicas.filter((id) => id !== record.currentReplica);
    const toDrop = older.length === 0 && isObsoleteTombstone(record) ? record.replicas : older;
    for (const id of toDrop) this.outbox.lazyBatchFor(id, key.length).drops.push({ segment, key, revision });
    if (toDrop.length > 0) this.expectAck(record);
    else if (isObsoleteTombstone(record) && this.store.get(segment, key) === record) this.store.remove(record);
  }

  private sendCopy(record: KeyRecord, to: string): void {
    const batch = this.outbox.batchFor(to, 0);
    batch.addCopy(record.copy);
    batch.urgent ||= this.waiters.has(record);
    this.onCopySent(record, to);
  }

  private expectAck(record: KeyRecord): void {
    this.awaitingAck.set(record, this.context.awakeMs + this.context.settings.suspectAfterMs);
  }
}

/** Whether the record is a tombstone with no receipts left. Its only remaining use is to override older replicas. */
export function isObsoleteTombstone({ copy }: KeyRecord): boolean {
  return copy.entry.kind === 'missing' && copy.receipts.length === 0;
}
