import type { Grantor } from '../children/child-links.ts';
import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Dial } from '../host.ts';
import type { Grant, Leave, Peer, Push, Recovery, Reply } from '../messages.ts';
import { DEFAULT_TIMEOUT_MS, MAX_DRIFT } from '../settings.ts';
import { Failover, type FailoverListener } from './failover.ts';
import type { ParentLink, ParentMessage } from './parent-link.ts';
import { Requests } from './requests.ts';

export interface UplinkListener {
  onPush(push: Push, link: ParentLink): void;
  /** The lease is cancelled. Suspect every copy, here and below, and call `done` once none can be served (R8). */
  onReset(recovery: Recovery, done: () => void): void;
  onLeaseRegained(): void;
}

/** The request id of the `sync` that opens a link. `Requests` starts at 1. */
const CATCH_UP = 0;

/** How many times `suspectAfter` a failover may take. */
const CUT_OFF_AFTER = 1.5;

/** The most that the database's clock can gain on this node's. */
const FASTEST = (1 + MAX_DRIFT) / (1 - MAX_DRIFT);

/** The side of a cache node that faces its parent: the lease, and the passage from one link to the next. */
export class Uplink implements Grantor, FailoverListener {
  readonly requests: Requests;
  version = 0;
  route: readonly Peer[] = [];
  /** A copy is served only before this moment (R2). It outlasts a broken link, but not a new one. */
  leaseEnd = -Infinity;
  /** The cluster's settings, as the last parent gave them. */
  settings: ParentLink['settings'];
  /** From the last grant: when this node's clock read `sentAt`, cluster time was `time` at the latest. */
  private dated = { time: 0, sentAt: 0 };
  private readonly failover: Failover;
  private catchUpDue = false;
  private everLinked = false;
  /** When the lease will have been missed for longer than a failover takes. In `awakeMs`: a pause is no outage. */
  private cutOffAt: number;

  constructor(
    private readonly context: Context,
    dial: Dial,
    parents: readonly string[],
    keeps: boolean,
    private readonly listener: UplinkListener,
  ) {
    this.settings = context.settings;
    this.cutOffAt = CUT_OFF_AFTER * context.settings.suspectAfterMs;
    this.failover = new Failover(context, dial, parents, keeps, this);
    this.requests = new Requests(context, () => this.outage());
  }

  get attached(): boolean {
    return this.requests.flowing;
  }

  leaseLeft(now: number): number {
    return this.leaseEnd - now;
  }

  clusterTime(now: number): number {
    return this.dated.time + (now - this.dated.sentAt) * FASTEST;
  }

  /** Whether the lease is over, and has been missed for longer than a failover takes. */
  isCutOff(now: number): boolean {
    return now >= this.leaseEnd && this.context.awakeMs >= this.cutOffAt;
  }

  explain(): string {
    return this.failover.explain();
  }

  /** Why a request ran out of time. */
  outage(): Failure {
    return failure(
      'UNAVAILABLE',
      `no answer from the database in time; ${this.context.self.id} tried ${this.explain()}`,
    );
  }

  release(keys: readonly Key[]): void {
    this.failover.active?.send({ type: 'release', keys });
  }

  tick(now: number): void {
    this.failover.tick(now);
    this.requests.tick(now);
    if (this.catchUpDue && this.failover.active) this.catchUp(this.failover.active);
  }

  /** Only once all below this node have stopped serving. */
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
      case 'update':
      case 'revoke':
      case 'thaw':
      case 'invalidate':
        this.listener.onPush(message, link);
        break;
      default:
        if (!this.onReply(link, message)) link.fail(`the parent sent a ${message.type} that answers no request`);
    }
  }

  private onGrant(link: ParentLink, { sentAt, durationMs, version, route, time }: Grant): void {
    this.version = version;
    this.route = route;
    if (durationMs > 0) this.dated = { time, sentAt };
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
    if (regained) this.listener.onLeaseRegained();
  }

  private onReply(link: ParentLink, reply: Reply): boolean {
    if (reply.id !== CATCH_UP) return this.requests.onReply(reply);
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
    link.send({ type: 'sync', id: CATCH_UP, timeoutMs: DEFAULT_TIMEOUT_MS, opening: true });
  }

  private reset(link: ParentLink, done: () => void): void {
    this.leaseEnd = -Infinity;
    this.listener.onReset(link.settings.recovery, done);
  }
}
