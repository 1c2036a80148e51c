import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Link } from '../host.ts';
import type { Member } from '../messages.ts';
import { clearMarkerOf, type Layout } from './layout.ts';
import type { Ask, Finding, Item, Mark, Parcel, Survey, Verdict } from './messages.ts';
import type { PeerHost } from './options.ts';

/** Past this a parcel is sent, and another begun. */
export const BATCH_BYTES = 2 ** 20;
const OVERHEAD_BYTES = 60;

export function sizeOf({ key, entry, receipts }: Item): number {
  return key.length + entry.data.length + OVERHEAD_BYTES * (1 + receipts.length);
}

/** A parcel that is being filled. */
export class PendingBatch {
  readonly copies = new Map<Key, Item>();
  /** The markers of `clear` share a key, so they are kept apart. */
  readonly clearMarkers: Item[] = [];
  urgent = false;
  /** Whether it may wait for the next tick. */
  lazy = true;
  readonly stored: Mark[] = [];
  readonly drops: Mark[] = [];
  readonly dropped: Mark[] = [];
  readonly requests: Ask[] = [];
  readonly responses: Verdict[] = [];
  readonly transferRequests: Survey[] = [];
  readonly transferChunks: Finding[] = [];
  bytes = 0;

  /** A later state of a key takes the place of an earlier one. */
  addCopy(copy: Item): void {
    if (this.copies.get(copy.key) === copy) return;
    if (copy.key === clearMarkerOf(copy.key)) this.clearMarkers.push(copy);
    else this.copies.set(copy.key, copy);
    this.bytes += sizeOf(copy);
  }
}

interface PeerLink {
  readonly link: Link<Parcel>;
  /** Since when a parcel has gone unheard, in `awakeMs`. */
  unacknowledgedSince: number | undefined;
  lastSerial: number;
}

/**
 * Sends parcels to the other members, on a link of this node's own to each. They arrive in order, but a broken link
 * loses some, so whoever needs an answer asks again.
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
      /** The last chance to add to the parcels that are about to leave. */
      onFlush(): void;
      onLinkLost(id: string): void;
    },
  ) {}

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

  /** The draft for a member, with `bytes` more in it. What one caller adds to it stays in one parcel. It leaves soon. */
  batchFor(id: string, bytes: number): PendingBatch {
    const batch = this.lazyBatchFor(id, bytes);
    batch.lazy = false;
    this.flushSoon();
    return batch;
  }

  /** As `to`, but it may wait for the next tick. */
  lazyBatchFor(id: string, bytes: number): PendingBatch {
    const current = this.batches.get(id);
    if (current && current.bytes >= BATCH_BYTES) this.send(id, current);
    const batch = this.batches.get(id) ?? new PendingBatch();
    this.batches.set(id, batch);
    batch.bytes += bytes + OVERHEAD_BYTES;
    return batch;
  }

  /** A member that is about to be called anyway. */
  memberAwaitingWrite(): string | undefined {
    for (const [id, { requests }] of this.batches) if (requests.some(({ edit }) => edit)) return id;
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
      link.close('its parcels do not get through');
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
      items: [...batch.copies.values(), ...batch.clearMarkers],
      urgent: batch.urgent,
      kept: batch.stored,
      drops: batch.drops,
      dropped: batch.dropped,
      asks: batch.requests,
      verdicts: batch.responses,
      surveys: batch.transferRequests,
      findings: batch.transferChunks,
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
