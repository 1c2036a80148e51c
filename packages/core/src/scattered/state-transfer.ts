import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Layout } from './layout.ts';
import type { Finding, Item, Survey } from './messages.ts';
import { BATCH_BYTES, type Outbox, sizeOf } from './outbox.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';

/** Segments that one primary gathers at a time, unless a `clear` waits for more. */
const MAX_ACTIVE_TRANSFERS = 8;

/** One segment that its new primary does not know yet. */
class SegmentTransfer {
  /** Keys that every member has answered for, and those that they are being asked about. */
  readonly knownKeys = new Set<Key>();
  readonly requestedKeys = new Set<Key>();
  started = false;
}

/** A question to every other member. */
interface Round {
  readonly segment: number;
  readonly keys: readonly Key[];
  unfinishedMembers: number;
}

interface OpenRequest {
  readonly to: string;
  readonly round: Round;
  readonly request: Survey;
  /** In `awakeMs`. */
  resendAt: number;
}

export interface TransferListener {
  /** The slot is the newest copy in the cluster, and its holders are all listed. */
  onKnown(record: KeyRecord): void;
  onProgress(segment: number): void;
}

/**
 * Makes a member the primary of the segments that a view has given it. It asks every other member for its copies, in
 * chunks, and keeps the newest of each key. A key that a request needs is asked for ahead of its turn.
 *
 * A member answers only once it has the view, and from then on takes no copy that was sent under an earlier one. So the
 * old primary has stopped, and nothing newer can turn up later. A join and a crash need no different treatment.
 */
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

  add(segment: number): void {
    this.segments.set(segment, new SegmentTransfer());
    for (const record of this.store.segment(segment).records.values()) {
      record.replicas = [];
      record.currentReplica = undefined;
    }
  }

  /** Whether these keys are known, or with none, the whole segment. If not, they are asked for. */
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

  onChunk(from: string, { id, highest, items, more }: Finding): void {
    const open = this.openRequests.get(id);
    if (open?.to !== from) return;
    this.openRequests.delete(id);
    const { round } = open;
    const transfer = this.segments.get(round.segment);
    if (!transfer) return;
    const segment = this.store.segment(round.segment);
    segment.highestRevision = Math.max(segment.highestRevision, highest);
    // A key that is known may have been written, deleted and forgotten since this chunk was made.
    for (const copy of items) if (!transfer.knownKeys.has(copy.key)) this.adopt(from, copy);
    const last = items.at(-1);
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
    const request: Survey = { id: ++this.lastId, segment: round.segment, keys: round.keys, after };
    const open: OpenRequest = { to, round, request, resendAt: 0 };
    this.openRequests.set(request.id, open);
    this.send(open);
  }

  private send(open: OpenRequest): void {
    const { to, request } = open;
    open.resendAt = this.context.awakeMs + this.context.settings.suspectAfterMs;
    this.outbox.batchFor(to, request.keys.join().length + request.after.length).transferRequests.push(request);
  }

  private adopt(from: string, copy: Item): void {
    const record = this.store.put(copy);
    record.addReplica(from);
    if (record.copy.stamp === copy.stamp) record.currentReplica ??= from;
  }

  private finish({ segment, keys }: Round, { knownKeys }: SegmentTransfer): void {
    const { records } = this.store.segment(segment);
    for (const key of keys.length > 0 ? keys : records.keys()) {
      const record = records.get(key);
      if (record && !knownKeys.has(key)) this.listener.onKnown(record);
    }
    for (const key of keys) knownKeys.add(key);
    if (keys.length === 0) {
      this.segments.delete(segment);
      this.context.counters.segmentsGathered++;
      this.activeTransfers--;
      this.startMore();
    }
    this.listener.onProgress(segment);
  }
}

/** The other side: tells a new primary what this member has. */
export class TransferSource {
  /** The keys, in order, of the segments that are being read out. */
  private readonly sortedKeys = new Map<number, Key[]>();

  constructor(
    private readonly context: Context,
    private readonly store: SegmentStore,
    private readonly outbox: Outbox,
  ) {}

  onRequest(from: string, request: Survey): void {
    const { records, highestRevision } = this.store.segment(request.segment);
    const { copies, more } =
      request.keys.length > 0
        ? { copies: request.keys.flatMap((key) => records.get(key)?.copy ?? []), more: false }
        : this.nextChunk(request);
    const bytes = copies.reduce((sum, copy) => sum + sizeOf(copy), 0);
    this.outbox
      .batchFor(from, bytes)
      .transferChunks.push({ id: request.id, highest: highestRevision, items: copies, more });
  }

  private nextChunk({ segment, after }: Survey): { copies: Item[]; more: boolean } {
    const { records } = this.store.segment(segment);
    const keys = this.sortedKeys.get(segment) ?? [...records.keys()].sort();
    const copies: Item[] = [];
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
