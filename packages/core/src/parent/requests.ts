import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { IdTable } from '../id-table.ts';
import { MAX_TIMEOUT_MS } from '../limits.ts';
import type { Reply } from '../messages.ts';
import type { ParentLink } from './parent-link.ts';
import { type Sendable, WriteTicket } from './tickets.ts';

/**
 * A node's requests to its parent. One that has been sent stays until its reply, which the parent owes even past the
 * deadline. Without a link, or while the link has much queued, they wait in their order, and expire here.
 */
export class Requests {
  private readonly table = new IdTable<Sendable>();
  private link: ParentLink | undefined;
  /** Those that the link has had no room for. Heartbeats would wait behind them, and the link would look dead (R13). */
  private readonly unsent = new Set<Sendable>();
  private bytes = 0;

  constructor(
    private readonly context: Context,
    private readonly outage: () => Failure,
    private readonly clusterTime: (now: number) => number,
  ) {}

  get size(): number {
    return this.table.size;
  }

  get flowing(): boolean {
    return this.link !== undefined;
  }

  submit(ticket: Sendable): void {
    const { bounds, counters, self, host } = this.context;
    if (this.table.size >= bounds.requests || this.bytes + ticket.bytes > bounds.writeBytes) {
      counters.overloads++;
      ticket.refuse(failure('OVERLOADED', `${self.id} has too many requests in flight`));
      return;
    }
    this.table.add(ticket);
    this.bytes += ticket.bytes;
    if (!this.link) return;
    if (this.unsent.size === 0 && this.hasRoom(this.link)) this.send(this.link, ticket, host.now());
    else this.unsent.add(ticket);
  }

  /** Sends all that waits, in its first order, and from now on each request as it comes (R12). */
  resume(link: ParentLink): void {
    const now = this.context.host.now();
    this.tick(now);
    this.link = link;
    for (const ticket of this.table.values().sort((a, b) => a.id - b.id)) {
      if (ticket.everSent) this.context.counters.requestsResent++;
      this.unsent.add(ticket);
    }
    this.pump(link, now);
  }

  pause(): void {
    this.link = undefined;
    this.unsent.clear();
  }

  /** False if the reply answers no request. */
  onReply(reply: Reply): boolean {
    const ticket = this.table.get(reply.id);
    if (!ticket || !this.link) return false;
    if (reply.type === 'busy' && ticket.onBusy()) {
      const now = this.context.host.now();
      if (now < ticket.deadline) this.send(this.link, ticket, now);
      else this.refuse(ticket, failure('OVERLOADED', `${this.link.address} put the request off until its deadline`));
      return true;
    }
    if (!ticket.settle(reply)) return false;
    this.remove(ticket);
    if (this.link && this.unsent.size > 0) this.pump(this.link, this.context.host.now());
    return true;
  }

  keysBeingWritten(): Set<Key> {
    const keys = new Set<Key>();
    for (const ticket of this.table.values()) {
      if (ticket instanceof WriteTicket) for (const { key } of ticket.order.mutations) keys.add(key);
    }
    return keys;
  }

  tick(now: number): void {
    let outage: Failure | undefined;
    for (const ticket of this.link ? this.unsent : this.table.values()) {
      if (now < ticket.deadline) continue;
      outage ??= this.outage();
      this.refuse(ticket, outage);
    }
    if (this.link) this.pump(this.link, now);
  }

  private pump(link: ParentLink, now: number): void {
    for (const ticket of this.unsent) {
      if (!this.hasRoom(link)) return;
      this.unsent.delete(ticket);
      if (now < ticket.deadline) this.send(link, ticket, now);
      else this.refuse(ticket, this.outage());
    }
  }

  private hasRoom(link: ParentLink): boolean {
    return link.backlog <= this.context.bounds.backlogBytes / 8;
  }

  private send(link: ParentLink, ticket: Sendable, now: number): void {
    link.send(ticket.compose(parentsShare(ticket.deadline - now), link.lastGrant?.version ?? 0, this.clusterTime(now)));
    ticket.everSent = true;
    // Only clients are many enough for their heartbeats to count.
    if (this.context.self.role === 'client') link.accompany(now);
  }

  private refuse(ticket: Sendable, reason: Failure): void {
    this.remove(ticket);
    ticket.refuse(reason);
  }

  private remove(ticket: Sendable): void {
    this.table.delete(ticket);
    if (this.unsent.size > 0) this.unsent.delete(ticket);
    this.bytes -= ticket.bytes;
  }
}

/** Each hop keeps back some time, so that a clean refusal from above arrives before the caller gives up. */
function parentsShare(timeLeftMs: number): number {
  const share = timeLeftMs - Math.min(100, timeLeftMs / 5);
  return Math.max(0, Math.min(MAX_TIMEOUT_MS, Math.floor(share)));
}
