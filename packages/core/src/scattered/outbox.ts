import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Link } from '../host.ts';
import type { Member } from '../messages.ts';
import { clearMarkerOf, type Layout } from './layout.ts';
import type {
  CopyId,
  KeyCopy,
  PeerBatch,
  PrimaryRequest,
  PrimaryResponse,
  TransferChunk,
  TransferRequest,
} from './messages.ts';
import type { PeerHost } from './options.ts';

/** A batch that has reached this size is sent, and a new one is started. */
export const BATCH_BYTES = 2 ** 20;
const OVERHEAD_BYTES = 60;

export function sizeOf({ key, entry, receipts }: KeyCopy): number {
  return key.length + entry.data.length + OVERHEAD_BYTES * (1 + receipts.length);
}

/** A batch that is still being filled. See `PeerBatch` for the meaning of its lists. */
export class PendingBatch {
  readonly copies = new Map<Key, KeyCopy>();
  /** A cache's clear marker has the same key in every segment, so markers cannot go in the map above. */
  readonly clearMarkers: KeyCopy[] = [];
  urgent = false;
  /** Whether the batch may wait for the next tick. */
  lazy = true;
  readonly stored: CopyId[] = [];
  readonly drops: CopyId[] = [];
  readonly dropped: CopyId[] = [];
  readonly requests: PrimaryRequest[] = [];
  readonly responses: PrimaryResponse[] = [];
  readonly transferRequests: TransferRequest[] = [];
  readonly transferChunks: TransferChunk[] = [];
  bytes = 0;

  /** A later copy of a key replaces an earlier one in the same batch. */
  addCopy(copy: KeyCopy): void {
    if (this.copies.get(copy.key) === copy) return;
    if (copy.key === clearMarkerOf(copy.key)) this.clearMarkers.push(copy);
    else this.copies.set(copy.key, copy);
    this.bytes += sizeOf(copy);
  }
}

interface PeerLink {
  readonly link: Link<PeerBatch>;
  /**
   * Since when the link has been waiting for an acknowledgement, in `awakeMs`. Absent if every batch is acknowledged.
   */
  unacknowledgedSince: number | undefined;
  lastSerial: number;
}

/**
 * Collects this node's messages to each other member into batches, and sends them on a link that this node dials.
 * Batches arrive in order, but a broken link loses some and the outbox never resends. Whoever needs an answer must ask
 * again.
 */
export class Outbox {
  private readonly batches = new Map<string, PendingBatch>();
  private readonly peers = new Map<string, PeerLink>();
  private readonly redialAt = new Map<string, number>();
  private layout: Layout | undefined;
  private serial = 0;
  private flushing = false;

  constructor(
    private readonly context: Context,
    private readonly host: PeerHost,
    private readonly listener: {
      /** Called just before a flush, as the last chance to add to its batches. */
      onFlush(): void;
      /** Messages to this member may have been lost. */
      onLinkLost(id: string): void;
    },
  ) {}

  /** Moves to a new view. Unsent batches are discarded, and links to members that have left or rejoined are closed. */
  setLayout(layout: Layout | undefined): void {
    for (const [id, { link }] of this.peers) {
      if (layout?.other(id)?.joinedAt === this.layout?.other(id)?.joinedAt) continue;
      link.close();
      this.peers.delete(id);
    }
    this.batches.clear();
    this.redialAt.clear();
    this.layout = layout;
  }

  /**
   * Returns the pending batch for a member, and schedules it to be sent soon. `bytes` is the size of what the caller
   * will add. Everything that the caller adds to the returned batch travels together.
   */
  batchFor(id: string, bytes: number): PendingBatch {
    const batch = this.lazyBatchFor(id, bytes);
    batch.lazy = false;
    this.flushSoon();
    return batch;
  }

  /** Like `batchFor`, but the batch may wait for the next tick. */
  lazyBatchFor(id: string, bytes: number): PendingBatch {
    const current = this.batches.get(id);
    if (current && current.bytes >= BATCH_BYTES) this.send(id, current);
    const batch = this.batches.get(id) ?? new PendingBatch();
    this.batches.set(id, batch);
    batch.bytes += bytes + OVERHEAD_BYTES;
    return batch;
  }

  /** Returns a member whose pending batch contains a write, if there is one. */
  memberWithPendingWrite(): string | undefined {
    for (const [id, { requests }] of this.batches) if (requests.some((request) => request.write)) return id;
    return undefined;
  }

  backlog(id: string): number {
    return (this.peers.get(id)?.link.backlog ?? 0) + (this.batches.get(id)?.bytes ?? 0);
  }

  flushSoon(): void {
    if (this.flushing) return;
    this.flushing = true;
    this.host.soon(() => this.flush(false));
  }

  tick(): void {
    const { awakeMs, settings, bounds } = this.context;
    this.flush(true);
    for (const [id, { link, unacknowledgedSince = awakeMs }] of this.peers) {
      if (awakeMs - unacknowledgedSince <= 2 * settings.suspectAfterMs && link.backlog <= 4 * bounds.backlogBytes)
        continue;
      link.close('the messages on this link between L1s are not getting through');
      this.dropLink(id);
    }
  }

  private flush(all: boolean): void {
    this.flushing = true;
    this.listener.onFlush();
    this.flushing = false;
    for (const [id, batch] of this.batches) if (all || !batch.lazy) this.send(id, batch);
  }

  private send(id: string, batch: PendingBatch): void {
    const { awakeMs, counters } = this.context;
    this.batches.delete(id);
    const member = this.layout?.other(id);
    const peer = member && (this.peers.get(id) ?? this.dial(member));
    if (!this.layout || !peer) {
      this.listener.onLinkLost(id);
      return;
    }
    if (batch.requests.length > 0 || batch.urgent) counters.peerCalls++;
    peer.lastSerial = ++this.serial;
    peer.unacknowledgedSince ??= awakeMs;
    peer.link.send({
      from: this.layout.self.id,
      view: this.layout.number,
      serial: this.serial,
      copies: [...batch.copies.values(), ...batch.clearMarkers],
      urgent: batch.urgent,
      stored: batch.stored,
      drops: batch.drops,
      dropped: batch.dropped,
      requests: batch.requests,
      responses: batch.responses,
      transferRequests: batch.transferRequests,
      transferChunks: batch.transferChunks,
    });
  }

  private dial({ id, address }: Member): PeerLink | undefined {
    if (this.context.awakeMs < (this.redialAt.get(id) ?? -Infinity)) return undefined;
    const link = this.host.dialPeer(address, {
      onMessage: ({ serial }) => {
        peer.unacknowledgedSince = serial >= peer.lastSerial ? undefined : this.context.awakeMs;
      },
      onClose: () => this.dropLink(id),
    });
    const peer: PeerLink = { link, unacknowledgedSince: undefined, lastSerial: 0 };
    this.peers.set(id, peer);
    return peer;
  }

  private dropLink(id: string): void {
    const { awakeMs, settings, host } = this.context;
    this.peers.delete(id);
    this.redialAt.set(id, awakeMs + settings.heartbeatMs * (0.5 + host.random() / 2));
    this.listener.onLinkLost(id);
  }
}
