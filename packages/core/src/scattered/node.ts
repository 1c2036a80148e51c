/**
 * Scattered caches, as one L1 has them (R22). A key lives at its segment's primary, and at the L1 that last wrote it.
 * Everything between L1s is bound to a view: at a new one, what was under way is dropped and asked again.
 */

import type { Context } from '../context.ts';
import type { Entry, Key } from '../entry.ts';
import { failure } from '../errors.ts';
import type { Link, LinkHandler } from '../host.ts';
import type { Reply, View } from '../messages.ts';
import type { PendingRequest } from '../parent/pending-request.ts';
import type { Upstream } from '../parent/upstream.ts';
import type { ScatteredLayer } from '../routing/scattered-layer.ts';
import { Calls } from './calls.ts';
import { Witness } from './gathering.ts';
import { Inbox } from './inbox.ts';
import { Layout, markerOf, segmentOf } from './layout.ts';
import type { Heard, Parcel } from './messages.ts';
import type { PeerHost, ScatteredOptions } from './options.ts';
import { Origin } from './origin.ts';
import { Post } from './post.ts';
import { Primary } from './primary.ts';
import { Shelf, type Slot } from './shelf.ts';

export interface ScatteredCopy {
  readonly key: Key;
  /** The `missing` kind is a tombstone. */
  readonly entry: Entry;
  readonly primary: boolean;
}

export class ScatteredNode implements ScatteredLayer {
  readonly caches: ReadonlySet<string>;
  private readonly shelf: Shelf;
  private readonly post: Post;
  private readonly inbox: Inbox;
  private readonly calls: Calls;
  private readonly origin: Origin;
  /** Absent while this node is not in the view. */
  private roles: { readonly primary: Primary; readonly witness: Witness } | undefined;
  /** In their order: requests that wait for the first lease to tell the time. */
  private readonly undated: PendingRequest[] = [];
  private knowsTime = false;
  private sweep: Iterator<Slot> | undefined;
  private sweepAt = 0;
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly upstream: Upstream,
    private readonly options: ScatteredOptions,
    host: PeerHost,
  ) {
    this.caches = new Set(options.caches.keys());
    this.shelf = new Shelf(options);
    this.post = new Post(context, host, {
      onFlush: () => this.roles?.primary.upkeep.onFlush(),
      onLost: (id) => this.calls.onLost(id),
    });
    this.inbox = new Inbox(context, (parcel) => this.onParcel(parcel));
    this.calls = new Calls(context, this.post);
    const { shelf, calls } = this;
    this.origin = new Origin({ context, options, upstream, shelf, calls, isPrimary: (segment) => this.owns(segment) });
  }

  get replicatedView(): number | undefined {
    return this.roles?.primary.restored ? this.roles.primary.layout.number : undefined;
  }

  accept(link: Link<Heard>): LinkHandler<Parcel> {
    return this.inbox.accept(link);
  }

  submit(ticket: PendingRequest): void {
    const now = this.context.host.now();
    this.knowsTime ||= this.upstream.leaseLeft(now) > 0;
    if (this.knowsTime && this.undated.length === 0) this.dispatch(ticket, now);
    else if (this.undated.length < this.context.bounds.requests) this.undated.push(ticket);
    else ticket.refuse(failure('OVERLOADED', `${this.context.self.id} has too many requests waiting for its lease`));
  }

  onView(view: View): void {
    if (this.stopped) return;
    const { context, options, upstream, shelf, post, calls } = this;
    const self = view.members.find(
      ({ id, incarnation }) => id === context.self.id && incarnation === options.incarnation,
    );
    let before = this.roles?.primary;
    // While it was out, keys were deleted without it. Its copies would bring them back.
    if (before && before.layout.self.joinedAt !== self?.joinedAt) {
      context.counters.expulsions++;
      shelf.clear();
      before = this.sweep = undefined;
    }
    const layout = self && new Layout(view, self, context.bounds);
    post.setLayout(layout);
    const parts = { context, options, upstream, shelf, post, onVerdict: calls.onVerdict.bind(calls) };
    this.roles = layout && { primary: new Primary(parts, layout, before), witness: new Witness(context, shelf, post) };
    calls.onView(this.roles?.primary);
    this.inbox.setView(view.number, layout);
  }

  tick(now: number): void {
    for (const ticket of this.undated.splice(0)) {
      if (now < ticket.deadline) this.submit(ticket);
      else ticket.refuse(this.upstream.outage());
    }
    this.calls.tick(now);
    this.origin.readCopies.tick(now);
    if (this.upstream.leaseLeft(now) > 0) this.age(this.upstream.clusterTime(now));
    this.roles?.primary.tick();
    this.inbox.tick();
    this.post.tick();
  }

  stop(): void {
    this.stopped = true;
    this.roles = undefined;
    this.post.setLayout(undefined);
    this.inbox.setView(Infinity, undefined);
    this.calls.onView(undefined);
  }

  *copies(): Iterable<ScatteredCopy> {
    for (const { item } of this.slots()) {
      if (item.key !== markerOf(item.key)) yield { key: item.key, entry: item.entry, primary: this.owns(item.segment) };
    }
  }

  copy(key: Key): ScatteredCopy | undefined {
    const segment = segmentOf(key, this.context.bounds);
    const entry = this.shelf.slot(segment, key)?.item.entry;
    return entry && { key, entry, primary: this.owns(segment) };
  }

  tables(): Record<string, number> {
    const counts = { scatteredPrimaries: 0, scatteredBackups: 0, scatteredTombstones: 0 };
    for (const [segment, { slots, live }] of this.shelf.segments) {
      counts[this.owns(segment) ? 'scatteredPrimaries' : 'scatteredBackups'] += live;
      counts.scatteredTombstones += slots.size - live;
    }
    const primary = this.roles?.primary;
    return {
      ...counts,
      scatteredBytes: this.shelf.bytes,
      scatteredReadCopies: this.origin.readCopies.size,
      scatteredRequests: this.undated.length + this.calls.size + (primary?.waiting ?? 0),
      scatteredUpkeep: primary?.upkeep.size ?? 0,
      segmentsGathering: primary?.gatherings.size ?? 0,
    };
  }

  private dispatch(ticket: PendingRequest, now: number): void {
    const request = ticket.toMessage(0, this.upstream.version, this.upstream.clusterTime(now));
    ticket.wasSent = true;
    const done = (reply: Reply) => void ticket.acceptReply(reply);
    if (request.type === 'read') this.origin.onRead(request, ticket.deadline, done);
    else if (request.type === 'write') this.origin.onWrite(request, ticket.deadline, done);
    else if (request.type === 'claim') this.origin.onClaim(request, ticket.deadline, done);
  }

  private owns(segment: number): boolean {
    return this.roles?.primary.layout.owns(segment) ?? false;
  }

  private onParcel({ from, items, urgent, kept, drops, dropped, asks, verdicts, surveys, findings }: Parcel): void {
    if (!this.roles) return;
    const { primary, witness } = this.roles;
    const { shelf, post } = this;
    for (const item of items) {
      const { segment, key, stamp } = item;
      shelf.keep(item);
      (urgent ? post.to(from, key.length) : post.lazilyTo(from, key.length)).kept.push({ segment, key, stamp });
    }
    for (const mark of drops) {
      const slot = shelf.slot(mark.segment, mark.key);
      if (slot && slot.item.stamp <= mark.stamp) {
        shelf.remove(slot);
        this.context.counters.copiesDropped++;
      }
      post.lazilyTo(from, mark.key.length).dropped.push(mark);
    }
    for (const mark of kept) primary.upkeep.onKept(from, mark);
    for (const mark of dropped) primary.upkeep.onDropped(from, mark);
    for (const verdict of verdicts) this.calls.onVerdict(verdict);
    for (const survey of surveys) witness.onSurvey(from, survey);
    for (const finding of findings) primary.gatherings.onFinding(from, finding);
    for (const ask of asks) primary.onAsk(from, ask);
  }

  /** Goes over a few slots, to free old receipts, expired entries and spent tombstones. */
  private age(time: number): void {
    const { awakeMs, bounds, settings } = this.context;
    if (!this.sweep && awakeMs < this.sweepAt) return;
    this.sweep ??= this.slots();
    const isRecent = ({ date }: { date: number }) => time - date < bounds.keyReceiptLifeMs;
    for (let step = 0; step < bounds.chunkKeys; step++) {
      const next = this.sweep.next();
      if (next.done) {
        this.sweep = undefined;
        this.sweepAt = awakeMs + 2 * settings.suspectAfterMs;
        return;
      }
      const { item } = next.value;
      if (!item.receipts.every(isRecent))
        this.shelf.rewrite(next.value, { ...item, receipts: item.receipts.filter(isRecent) });
      this.roles?.primary.review(next.value, time);
    }
  }

  private *slots(): Generator<Slot> {
    for (const { slots } of this.shelf.segments.values()) yield* slots.values();
  }
}
