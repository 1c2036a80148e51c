import type { Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { ClientWrite, Reply, Request } from '../messages.ts';
import {
  PendingControl,
  PendingRead,
  type PendingRequest,
  PendingWrite,
  type SendableRequest,
} from '../parent/pending-request.ts';
import type { Lane } from './lane.ts';

/** A request's way through the ring, which may take it along one lane after another. */
export class Flight {
  /** What chooses its lane: its one key, or else its client, whose claims and transactions so keep their order. */
  readonly routingKey: string;
  readonly write: ClientWrite | undefined;
  /** Whether it is a write that is not routed by its key. */
  readonly wide: boolean = false;
  /** Absent while it waits for an earlier write, and once it has its reply. */
  lane: Lane | undefined;
  /** Absent until its lane has sent it. */
  leg: Leg | undefined;

  constructor(readonly ticket: PendingRequest) {
    this.write = ticket instanceof PendingWrite ? ticket.write : undefined;
    if (this.write) {
      const [only, second] = this.write.mutations;
      this.wide = !only || second !== undefined || this.write.transaction !== undefined;
      this.routingKey = only && !this.wide ? only.key : this.write.client;
    } else if (ticket instanceof PendingRead) {
      this.routingKey = ticket.query.key;
    } else {
      this.routingKey = ticket instanceof PendingControl && ticket.content.type !== 'sync' ? ticket.content.client : '';
    }
  }

  /** The keys for which a reply with `keep` lists this node. */
  get keys(): Key[] {
    return this.write?.mutations.map(({ key }) => key) ?? [this.routingKey];
  }
}

export interface LegListener {
  /** False if the reply is of the wrong kind. */
  onReply(flight: Flight, lane: Lane, reply: Reply): boolean;
  onRefused(flight: Flight, reason: Failure): void;
}

/** One sending of a flight. Once the flight has moved on, its reply is thrown away: the next lane has not seen as much. */
export class Leg implements SendableRequest {
  id = 0;

  constructor(
    private readonly flight: Flight,
    private readonly lane: Lane,
    private readonly listener: LegListener,
  ) {}

  get bytes(): number {
    return this.flight.ticket.bytes;
  }

  get deadline(): number {
    return this.isCurrent ? this.flight.ticket.deadline : -Infinity;
  }

  get wasSent(): boolean {
    return this.flight.ticket.wasSent;
  }

  set wasSent(sent: boolean) {
    this.flight.ticket.wasSent = sent;
  }

  onBusy(): boolean {
    return this.isCurrent && this.flight.ticket.onBusy();
  }

  toMessage(timeoutMs: number, version: number, time: number): Request {
    this.flight.ticket.id = this.id;
    return this.flight.ticket.toMessage(timeoutMs, version, time);
  }

  acceptReply(reply: Reply): boolean {
    if (this.isCurrent) return this.listener.onReply(this.flight, this.lane, reply);
    if ('keep' in reply && reply.keep) this.lane.addStrays(this.flight.keys);
    return true;
  }

  refuse(reason: Failure): void {
    if (this.isCurrent) this.listener.onRefused(this.flight, reason);
  }

  private get isCurrent(): boolean {
    return this.flight.leg === this;
  }
}
