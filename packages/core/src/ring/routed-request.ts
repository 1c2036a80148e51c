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
import type { RingLink } from './ring-link.ts';

/** A request's way through the ring, which may take it along one lane after another. */
export class RoutedRequest {
  /** What chooses its lane: its one key, or else its client, whose claims and transactions so keep their order. */
  readonly routingKey: string;
  readonly write: ClientWrite | undefined;
  /** Whether it is a write that is not routed by its key. */
  readonly spansLinks: boolean = false;
  /** Absent while it waits for an earlier write, and once it has its reply. */
  link: RingLink | undefined;
  /** Absent until its lane has sent it. */
  attempt: Attempt | undefined;

  constructor(readonly request: PendingRequest) {
    this.write = request instanceof PendingWrite ? request.write : undefined;
    if (this.write) {
      const [only, second] = this.write.mutations;
      this.spansLinks = !only || second !== undefined || this.write.transaction !== undefined;
      this.routingKey = only && !this.spansLinks ? only.key : this.write.client;
    } else if (request instanceof PendingRead) {
      this.routingKey = request.query.key;
    } else {
      this.routingKey =
        request instanceof PendingControl && request.content.type !== 'sync' ? request.content.client : '';
    }
  }

  /** The keys for which a reply with `keep` lists this node. */
  get keys(): Key[] {
    return this.write?.mutations.map(({ key }) => key) ?? [this.routingKey];
  }
}

export interface AttemptListener {
  /** False if the reply is of the wrong kind. */
  onReply(routed: RoutedRequest, link: RingLink, reply: Reply): boolean;
  onRefused(routed: RoutedRequest, reason: Failure): void;
}

/** One sending of a flight. Once the flight has moved on, its reply is thrown away: the next lane has not seen as much. */
export class Attempt implements SendableRequest {
  id = 0;

  constructor(
    private readonly routed: RoutedRequest,
    private readonly link: RingLink,
    private readonly listener: AttemptListener,
  ) {}

  get bytes(): number {
    return this.routed.request.bytes;
  }

  get deadline(): number {
    return this.isCurrent ? this.routed.request.deadline : -Infinity;
  }

  get wasSent(): boolean {
    return this.routed.request.wasSent;
  }

  set wasSent(sent: boolean) {
    this.routed.request.wasSent = sent;
  }

  onBusy(): boolean {
    return this.isCurrent && this.routed.request.onBusy();
  }

  toMessage(timeoutMs: number, version: number, time: number): Request {
    this.routed.request.id = this.id;
    return this.routed.request.toMessage(timeoutMs, version, time);
  }

  acceptReply(reply: Reply): boolean {
    if (this.isCurrent) return this.listener.onReply(this.routed, this.link, reply);
    if ('keep' in reply && reply.keep) this.link.addStrayKeys(this.routed.keys);
    return true;
  }

  refuse(reason: Failure): void {
    if (this.isCurrent) this.listener.onRefused(this.routed, reason);
  }

  private get isCurrent(): boolean {
    return this.routed.attempt === this;
  }
}
