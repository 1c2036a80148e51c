import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Link } from '../host.ts';
import type { Member } from '../messages.ts';
import { type Layout, markerOf } from './layout.ts';
import type { Ask, Finding, Item, Mark, Parcel, Survey, Verdict } from './messages.ts';
import type { PeerHost } from './options.ts';

/** Past this a parcel is sent, and another begun. */
export const PARCEL_BYTES = 2 ** 20;
const OVERHEAD_BYTES = 60;

export function weightOf({ key, entry, receipts }: Item): number {
  return key.length + entry.data.length + OVERHEAD_BYTES * (1 + receipts.length);
}

/** A parcel that is being filled. */
export class Draft {
  readonly items = new Map<Key, Item>();
  /** The markers of `clear` share a key, so they are kept apart. */
  readonly markers: Item[] = [];
  urgent = false;
  /** Whether it may wait for the next tick. */
  lazy = true;
  readonly kept: Mark[] = [];
  readonly drops: Mark[] = [];
  readonly dropped: Mark[] = [];
  readonly asks: Ask[] = [];
  readonly verdicts: Verdict[] = [];
  readonly surveys: Survey[] = [];
  readonly findings: Finding[] = [];
  bytes = 0;

  /** A later state of a key takes the place of an earlier one. */
  addItem(item: Item): void {
    if (this.items.get(item.key) === item) return;
    if (item.key === markerOf(item.key)) this.markers.push(item);
    else this.items.set(item.key, item);
    this.bytes += weightOf(item);
  }
}

interface Route {
  readonly link: Link<Parcel>;
  /** Since when a parcel has gone unheard, in `awakeMs`. */
  unheardSince: number | undefined;
  lastSerial: number;
}

/**
 * Sends parcels to the other members, on a link of this node's own to each. They arrive in order, but a broken link
 * loses some, so whoever needs an answer asks again.
 */
export class Post {
  private readonly drafts = new Map<string, Draft>();
  private readonly routes = new Map<string, Route>();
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
      onLost(id: string): void;
    },
  ) {}

  setLayout(layout: Layout | undefined): void {
    for (const [id, { link }] of this.routes) {
      if (layout?.other(id)?.joinedAt === this.layout?.other(id)?.joinedAt) continue;
      link.close();
      this.routes.delete(id);
    }
    this.drafts.clear();
    this.redialAt.clear();
    this.layout = layout;
  }

  /** The draft for a member, with `bytes` more in it. What one caller adds to it stays in one parcel. It leaves soon. */
  to(id: string, bytes: number): Draft {
    const draft = this.lazilyTo(id, bytes);
    draft.lazy = false;
    this.flushSoon();
    return draft;
  }

  /** As `to`, but it may wait for the next tick. */
  lazilyTo(id: string, bytes: number): Draft {
    const full = this.drafts.get(id);
    if (full && full.bytes >= PARCEL_BYTES) this.send(id, full);
    const draft = this.drafts.get(id) ?? new Draft();
    this.drafts.set(id, draft);
    draft.bytes += bytes + OVERHEAD_BYTES;
    return draft;
  }

  /** A member that is about to be called anyway. */
  callee(): string | undefined {
    for (const [id, { asks }] of this.drafts) if (asks.some(({ edit }) => edit)) return id;
    return undefined;
  }

  backlog(id: string): number {
    return (this.routes.get(id)?.link.backlog ?? 0) + (this.drafts.get(id)?.bytes ?? 0);
  }

  flushSoon(): void {
    if (this.flushing) return;
    this.flushing = true;
    this.host.soon(() => this.flush(false));
  }

  tick(): void {
    const { awakeMs, settings, bounds } = this.context;
    this.flush(true);
    for (const [id, { link, unheardSince = awakeMs }] of this.routes) {
      if (awakeMs - unheardSince <= 2 * settings.suspectAfterMs && link.backlog <= 4 * bounds.backlogBytes) continue;
      link.close('its parcels do not get through');
      this.lose(id);
    }
  }

  private flush(all: boolean): void {
    this.flushing = true;
    this.listener.onFlush();
    this.flushing = false;
    for (const [id, draft] of this.drafts) if (all || !draft.lazy) this.send(id, draft);
  }

  private send(id: string, { items, markers, bytes, lazy, ...parts }: Draft): void {
    const { awakeMs, counters } = this.context;
    this.drafts.delete(id);
    const member = this.layout?.other(id);
    const route = member && (this.routes.get(id) ?? this.dial(member));
    if (!this.layout || !route) {
      this.listener.onLost(id);
      return;
    }
    if (parts.asks.length > 0 || parts.urgent) counters.peerCalls++;
    route.lastSerial = ++this.serial;
    route.unheardSince ??= awakeMs;
    const { self, number: view } = this.layout;
    route.link.send({ from: self.id, view, serial: this.serial, items: [...items.values(), ...markers], ...parts });
  }

  private dial({ id, address }: Member): Route | undefined {
    if (this.context.awakeMs < (this.redialAt.get(id) ?? -Infinity)) return undefined;
    const link = this.host.dialPeer(address, {
      onMessage: ({ serial }) => {
        route.unheardSince = serial >= route.lastSerial ? undefined : this.context.awakeMs;
      },
      onClose: () => this.lose(id),
    });
    const route: Route = { link, unheardSince: undefined, lastSerial: 0 };
    this.routes.set(id, route);
    return route;
  }

  private lose(id: string): void {
    const { awakeMs, settings, host } = this.context;
    this.routes.delete(id);
    this.redialAt.set(id, awakeMs + settings.heartbeatMs * (0.5 + host.random() / 2));
    this.listener.onLost(id);
  }
}
