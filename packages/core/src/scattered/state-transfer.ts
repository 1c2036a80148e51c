/**
 * State transfer: how a member that a view has made the primary of a segment obtains the segment's keys (R22).
 *
 * A replica can be on any member, so the new primary asks all the others:
 * 1. It requests the segment from every other member, one chunk at a time, and keeps the newest copy of each key.
 *    Tombstones count as copies, so a delete wins over an older value. It also notes which members have a copy.
 * 2. If a read or write needs a key sooner, the primary requests that key alone from every member, and serves the key
 *    once all have answered.
 * 3. When every member has sent its last chunk, the primary has the whole segment.
 *
 * No newer copy can appear afterwards. A member answers only once it has the new view, and from then on it neither
 * serves as the primary of an earlier view nor accepts a copy sent in one. An old primary that was removed from the
 * view has already lost its lease. A join and a crash are therefore handled in the same way.
 */
import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { assert } from '../errors.ts';
import type { Layout } from './layout.ts';
import type { KeyCopy, TransferChunk, TransferRequest } from './messages.ts';
import { BATCH_BYTES, type Outbox, sizeOf } from './outbox.ts';
import { refreshReplicas } from './replica-lists.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';

/** How many segments a primary transfers at a time. A segment that a `clear` is waiting for starts regardless. */
const MAX_ACTIVE_TRANSFERS = 8;

/** The progress of one segment whose transfer has not finished. */
class SegmentTransfer {
  /** Keys that were requested ahead of the rest, and for which every member has answered. These can be served. */
  readonly knownKeys = new Set<Key>();
  /** Every key that was requested ahead of the rest, whether or not it is known yet. */
  readonly requestedKeys = new Set<Key>();
  /** Whether the whole segment has been requested. */
  started = false;
}

/** One query to all the other members: for some keys or, if `keys` is empty, for the whole segment. */
interface Round {
  readonly segment: number;
  readonly keys: readonly Key[];
  unfinishedMembers: number;
}

interface OpenRequest {
  readonly to: string;
  readonly round: Round;
  readonly request: TransferRequest;
  /** When to send the request again if it is still unanswered, in `awakeMs`. */
  resendAt: number;
}

export interface TransferListener {
  /** The record now has the newest copy in the cluster, and lists every member that has a replica. */
  onKnown(record: KeyRecord): void;
  /** More keys of the segment can be served. */
  onProgress(segment: number): void;
}

/** The new primary's side of its state transfers, in one view. */
export class StateTransfers {
  private readonly segments = new Map<number, SegmentTransfer>();
  private readonly openRequests = new Map<number, OpenRequest>();
  private lastId = 0;
  private activeTransfers = 0;

  constructor(
    private readonly context: Context,
    private readonly layout: Layout,
    private readonly store: SegmentStore,
    private readonly outbox: Outbox,
    private readonly listener: TransferListener,
  ) {}

  get size(): number {
    return this.segments.size;
  }

  has(segment: number): boolean {
    return this.segments.has(segment);
  }

  /** Schedules the segment's transfer. What this node knew about its replicas is out of date, and is learned afresh. */
  add(segment: number): void {
    assert(this.layout.owns(segment), 'only the primary of a segment collects its state');
    assert(this.layout.others.length > 0, 'a state transfer has a member to ask');
    this.segments.set(segment, new SegmentTransfer());
    this.store.segment(segment).transferView = this.layout.number;
  }

  /** Returns whether the keys can be served, and requests those that cannot. An empty list means the whole segment. */
  require(segment: number, keys: readonly Key[]): boolean {
    const transfer = this.segments.get(segment);
    if (!transfer) return true;
    if (keys.length === 0) {
      this.start(segment, transfer);
      return false;
    }
    const unknown = keys.filter((key) => !transfer.knownKeys.has(key));
    const unrequested = unknown.filter((key) => !transfer.requestedKeys.has(key));
    for (const key of unrequested) transfer.requestedKeys.add(key);
    this.context.counters.keysGatheredEarly += unrequested.length;
    if (unrequested.length > 0) this.startRound(segment, unrequested);
    return unknown.length === 0;
  }

  onChunk(from: string, { id, highestRevision, copies, more }: TransferChunk): void {
    const open = this.openRequests.get(id);
    if (open?.to !== from) return;
    this.openRequests.delete(id);
    const { round } = open;
    const transfer = this.segments.get(round.segment);
    if (!transfer) return;
    const segment = this.store.segment(round.segment);
    segment.highestRevision = Math.max(segment.highestRevision, highestRevision);
    // Known keys are skipped. Since this chunk was made, such a key may have been deleted and its tombstone removed,
    // and the old copy would bring it back.
    for (const copy of copies) if (!transfer.knownKeys.has(copy.key)) this.adopt(from, copy);
    const last = copies.at(-1);
    if (more && last) this.requestFrom(from, round, last.key);
    else if (--round.unfinishedMembers === 0) this.finish(round, transfer);
  }

  tick(): void {
    this.startMore();
    for (const open of this.openRequests.values()) if (this.context.awakeMs >= open.resendAt) this.send(open);
  }

  private startMore(): void {
    for (const [segment, transfer] of this.segments) {
      if (this.activeTransfers >= MAX_ACTIVE_TRANSFERS) return;
      this.start(segment, transfer);
    }
  }

  private start(segment: number, transfer: SegmentTransfer): void {
    if (transfer.started) return;
    transfer.started = true;
    this.activeTransfers++;
    this.startRound(segment, []);
  }

  private startRound(segment: number, keys: readonly Key[]): void {
    const round: Round = { segment, keys, unfinishedMembers: this.layout.others.length };
    for (const { id } of this.layout.others) this.requestFrom(id, round, '');
  }

  private requestFrom(to: string, round: Round, after: string): void {
    const request: TransferRequest = { id: ++this.lastId, segment: round.segment, keys: round.keys, after };
    const open: OpenRequest = { to, round, request, resendAt: 0 };
    this.openRequests.set(request.id, open);
    this.send(open);
  }

  private send(open: OpenRequest): void {
    const { to, request } = open;
    open.resendAt = this.context.awakeMs + this.context.settings.suspectAfterMs;
    this.outbox.batchFor(to, request.keys.join().length + request.after.length).transferRequests.push(request);
  }

  private adopt(from: string, copy: KeyCopy): void {
    const record = this.store.put(copy);
    refreshReplicas(record, this.layout, this.store);
    record.addReplica(from);
    if (record.copy.revision === copy.revision) record.currentReplica ??= from;
  }

  private finish({ segment, keys }: Round, { knownKeys }: SegmentTransfer): void {
    const { records } = this.store.segment(segment);
    for (const key of keys.length > 0 ? keys : records.keys()) {
      const record = records.get(key);
      if (record && !knownKeys.has(key)) this.listener.onKnown(record);
    }
    for (const key of keys) knownKeys.add(key);
    if (keys.length === 0) {
      assert(this.activeTransfers > 0, 'a state transfer finishes once, and only after it has started');
      this.segments.delete(segment);
      this.context.counters.segmentsGathered++;
      this.activeTransfers--;
      this.startMore();
    }
    this.listener.onProgress(segment);
  }
}

/** The other side of a state transfer, which sends this member's copies to a new primary. */
export class TransferSource {
  /** The sorted keys of each segment that is partly sent, kept so that they are not sorted again for every chunk. */
  private readonly sortedKeys = new Map<number, Key[]>();

  constructor(
    private readonly context: Context,
    private readonly store: SegmentStore,
    private readonly outbox: Outbox,
  ) {}

  onRequest(from: string, request: TransferRequest): void {
    const { records, highestRevision } = this.store.segment(request.segment);
    const { copies, more } =
      request.keys.length > 0
        ? { copies: request.keys.flatMap((key) => records.get(key)?.copy ?? []), more: false }
        : this.nextChunk(request);
    const bytes = copies.reduce((sum, copy) => sum + sizeOf(copy), 0);
    this.outbox.batchFor(from, bytes).transferChunks.push({ id: request.id, highestRevision, copies, more });
  }

  private nextChunk({ segment, after }: TransferRequest): { copies: KeyCopy[]; more: boolean } {
    const { records } = this.store.segment(segment);
    const keys = this.sortedKeys.get(segment) ?? [...records.keys()].sort();
    const copies: KeyCopy[] = [];
    let bytes = 0;
    for (const key of keys) {
      const copy = key > after ? records.get(key)?.copy : undefined;
      if (!copy) continue;
      if (copies.length >= this.context.bounds.chunkKeys || bytes >= BATCH_BYTES) {
        this.sortedKeys.set(segment, keys);
        return { copies, more: true };
      }
      copies.push(copy);
      bytes += sizeOf(copy);
    }
    this.sortedKeys.delete(segment);
    return { copies, more: false };
  }
}
