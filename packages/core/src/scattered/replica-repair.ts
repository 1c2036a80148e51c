import type { Context } from '../context.ts';
import type { Layout } from './layout.ts';
import type { Mark } from './messages.ts';
import { BATCH_BYTES, type Outbox } from './outbox.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';

interface Waiter {
  readonly stamp: number;
  readonly done: () => void;
}

/**
 * A primary's work under one view to bring each of its keys to exactly two copies: it finds a backup for a key that has
 * none, then drops the older copies, and last of all a tombstone that has nothing left to say.
 */
export class ReplicaRepair {
  private readonly due = new Set<KeyRecord>();
  /** Slots that wait for an answer, with when to ask again. Earliest first, in `awakeMs`. */
  private readonly awaitingAck = new Map<KeyRecord, number>();
  /** Slots that an earlier view has left with one copy. */
  private readonly underReplicated = new Set<KeyRecord>();
  private readonly waiters = new Map<KeyRecord, Waiter[]>();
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

  /** Whether the slot's state would outlive this node. A member that is alone can do no better than it has. */
  isReplicated(record: KeyRecord): boolean {
    return record.currentReplica !== undefined || !this.layout.next;
  }

  /** For a slot that comes from an earlier view. */
  inherit(record: KeyRecord): void {
    if (!this.isReplicated(record)) this.underReplicated.add(record);
    if (!this.isReplicated(record) || record.replicas.length > 1 || isObsoleteTombstone(record)) this.schedule(record);
  }

  schedule(record: KeyRecord): void {
    this.awaitingAck.delete(record);
    this.due.add(record);
  }

  /** The slot goes to a member along with a verdict. */
  onCopySent(record: KeyRecord, to: string): void {
    record.addReplica(to);
    this.due.delete(record);
    if (!this.awaitingAck.has(record)) this.expectAck(record);
  }

  /** Calls `done` once another member has the slot's present state, or a later one. */
  replicate(record: KeyRecord, done: () => void): void {
    const waiters = this.waiters.get(record) ?? [];
    waiters.push({ stamp: record.copy.stamp, done });
    this.waiters.set(record, waiters);
    this.unsent.add(record);
    this.outbox.flushSoon();
  }

  /** The backups ride with a write that is going out anyway, or else go to the next member. */
  onFlush(): void {
    const to = this.unsent.size > 0 ? (this.outbox.memberAwaitingWrite() ?? this.layout.next?.id) : undefined;
    if (to !== undefined) for (const record of this.unsent) this.sendCopy(record, to);
    this.unsent.clear();
  }

  onStored(from: string, { segment, key, stamp }: Mark): void {
    const record = this.store.get(segment, key);
    if (!record) return;
    this.underReplicated.delete(record);
    if (stamp === record.copy.stamp && record.currentReplica === undefined) {
      record.currentReplica = from;
      this.schedule(record);
    }
    const waiters = this.waiters.get(record);
    if (!waiters) return;
    const later = waiters.filter((waiter) => waiter.stamp > stamp);
    if (later.length > 0) this.waiters.set(record, later);
    else this.waiters.delete(record);
    for (const waiter of waiters) if (waiter.stamp <= stamp) waiter.done();
  }

  onDropped(from: string, { segment, key, stamp }: Mark): void {
    const record = this.store.get(segment, key);
    // After another write, the member may have been given that one.
    if (record?.copy.stamp !== stamp) return;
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

  /** A tombstone's backup goes only after every older copy, or a crash here would bring the key back. */
  private cleanUp(record: KeyRecord): void {
    const { segment, key, stamp } = record.copy;
    const older = record.replicas.filter((id) => id !== record.currentReplica);
    const toDrop = older.length === 0 && isObsoleteTombstone(record) ? record.replicas : older;
    for (const id of toDrop) this.outbox.lazyBatchFor(id, key.length).drops.push({ segment, key, stamp });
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

export function isObsoleteTombstone({ copy }: KeyRecord): boolean {
  return copy.entry.kind === 'missing' && copy.receipts.length === 0;
}
