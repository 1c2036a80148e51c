import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Dial } from '../host.ts';
import type { Grant, Leave, Peer, Reply } from '../messages.ts';
import { DEFAULT_TIMEOUT_MS, MAX_DRIFT } from '../settings.ts';
import { Failover, type FailoverListener } from './failover.ts';
import type { ParentLink, ParentMessage } from './parent-link.ts';
import { RequestQueue } from './request-queue.ts';
import type { ChildIdentity, UplinkListener, Upstream } from './upstream.ts';

/** The request id of the `sync` that opens a link. `Requests` starts at 1. */
const CATCH_UP_ID = 0;

/** How many times `suspectAfter` a failover may take. */
const CUT_OFF_AFTER = 1.5;

/** The most that the database's clock can gain on this node's. */
const MAX_CLOCK_RATIO = (1 + MAX_DRIFT) / (1 - MAX_DRIFT);

const NO_ACK = () => {};

export function outageOf(self: Peer, tried: string): Failure {
  return failure('UNAVAILABLE', `no answer from the database in time; ${self.id} tried ${tried}`);
}

/** The side of a cache node that faces its parent: the lease, and the passage from one link to the next. */
export class Uplink implements Upstream, FailoverListener {
  readonly requests: RequestQueue;
  version = 0;
  route: readonly Peer[] = [];
  /** It outlasts a broken link, but not a new one. */
  leaseEnd = -Infinity;
  settings: ParentLink['settings'];
  /** From the last grant: when this node's clock read `sentAt`, cluster time was `time` at the latest. */
  private timeAnchor = { time: 0, sentAt: 0 };
  private readonly failover: Failover;
  private catchUpDue = false;
  private everLinked = false;
  /** When the lease will have been missed for longer than a failover takes. In `awakeMs`: a pause is no outage. */
  private cutOffAt: number;

  constructor(
    private readonly context: Context,
    dial: Dial,
    parents: readonly string[],
    identity: ChildIdentity,
    private readonly listener: UplinkListener,
  ) {
    this.settings = context.settings;
    this.cutOffAt = CUT_OFF_AFTER * context.settings.suspectAfterMs;
    this.failover = new Failover(context, dial, parents, identity, this);
    this.requests = new RequestQueue(
      context,
      () => this.outage(),
      (now) => this.clusterTime(now),
    );
  }

  get attached(): boolean {
    return this.requests.isSending;
  }

  leaseLeft(now: number): number {
    return this.leaseEnd - now;
  }

  clusterTime(now: number): number {
    return this.timeAnchor.time + (now - this.timeAnchor.sentAt) * MAX_CLOCK_RATIO;
  }

  isCutOff(now: number): boolean {
    return now >= this.leaseEnd && this.context.awakeMs >= this.cutOffAt;
  }

  explain(): string {
    return this.failover.explain();
  }

  outage(): Failure {
    return outageOf(this.context.self, this.explain());
  }

  setParents(addresses: readonly string[]): void {
    this.failover.setAddresses(addresses);
  }

  release(keys: readonly Key[]): void {
    this.failover.active?.send({ type: 'release', keys });
  }

  tick(now: number): void {
    this.failover.tick(now);
    this.requests.tick(now);
    if (this.catchUpDue && this.failover.active) this.catchUp(this.failover.active);
  }

  stop(): void {
    this.leaseEnd = -Infinity;
    this.requests.pause();
    this.failover.stop();
  }

  onSwitch(link: ParentLink, previous: ParentLink | undefined): void {
    if (this.everLinked) this.context.counters.failovers++;
    this.everLinked = true;
    this.settings = link.settings;
    this.requests.pause();
    this.reset(link, () => previous?.sayGoodbye());
    // Its duration does not count, but its time does: the first writes are dated by it (R22).
    if (link.lastGrant) this.timeAnchor = { time: link.lastGrant.time, sentAt: link.lastGrant.sentAt };
    if (link.lastView) this.listener.onView(link.lastView);
    // A grant to a candidate does not count: a reset may have cancelled it since.
    link.heartbeat();
    this.catchUp(link);
  }

  onDetach(link: ParentLink, parentIsLeaving: boolean): void {
    this.requests.pause();
    this.route = [];
    if (parentIsLeaving) this.reset(link, () => link.sayGoodbye());
  }

  onMessage(link: ParentLink, message: Exclude<ParentMessage, Leave>): void {
    switch (message.type) {
      case 'grant':
        this.onGrant(link, message);
        break;
      case 'reset':
        this.reset(link, () => link.send({ type: 'ack', id: message.id }));
        break;
      case 'view':
        this.listener.onView(message);
        break;
      case 'revoke':
        this.listener.onPush(message, () => link.send({ type: 'ack', id: message.id }));
        break;
      case 'update':
      case 'thaw':
      case 'invalidate':
        this.listener.onPush(message, NO_ACK);
        break;
      default:
        if (!this.onReply(link, message)) link.fail(`the parent sent a ${message.type} that answers no request`);
    }
  }

  private onGrant(link: ParentLink, { sentAt, durationMs, version, route, time }: Grant): void {
    this.version = version;
    this.route = route;
    if (durationMs > 0) this.timeAnchor = { time, sentAt };
    // The parent's clock may be fast by as much as this one is slow.
    const leaseEnd = sentAt + durationMs * (1 - 2 * MAX_DRIFT);
    const now = this.context.host.now();
    if (leaseEnd <= Math.max(now, this.leaseEnd)) return;

    const regained = now >= this.leaseEnd;
    if (regained && this.leaseEnd > -Infinity) this.context.counters.leaseLapses++;
    // A parent that is cut off itself goes on sharing what it has left, which gains a little as the margin shrinks.
    const { heartbeatMs, suspectAfterMs } = link.settings;
    if (leaseEnd - this.leaseEnd > heartbeatMs / 2)
      this.cutOffAt = this.context.awakeMs + CUT_OFF_AFTER * suspectAfterMs;
    this.leaseEnd = leaseEnd;
    this.listener.onLease(regained);
  }

  private onReply(link: ParentLink, reply: Reply): boolean {
    if (reply.id !== CATCH_UP_ID) return this.requests.onReply(reply);
    if (this.attached) return false;
    if (reply.type === 'failure') {
      this.catchUpDue = true;
      return true;
    }
    const parent = link.lastGrant?.route[0];
    if (reply.type !== 'synced' || !parent) return false;
    this.requests.resume(link);
    this.context.host.report({ type: 'attached', address: link.address, parent });
    return true;
  }

  /** No request goes out before the echo, by when the new parent has every update that this node has seen (R9). */
  private catchUp(link: ParentLink): void {
    this.catchUpDue = false;
    link.send({ type: 'sync', id: CATCH_UP_ID, timeoutMs: DEFAULT_TIMEOUT_MS, opening: true });
  }

  private reset(link: ParentLink, done: () => void): void {
    this.leaseEnd = -Infinity;
    this.listener.onReset(link.settings.recovery, done);
  }
}
