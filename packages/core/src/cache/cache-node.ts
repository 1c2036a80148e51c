import type { Child } from '../children/child.ts';
import { Children } from '../children/children.ts';
import { Context, type NodeOptions } from '../context.ts';
import { type Entry, entryOf, type Key, type Role } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { CacheHost, Link, LinkHandler } from '../host.ts';
import type { ClientWrite, DownMessage, JoinRequest, Push, Read, Recovery, UpMessage, View } from '../messages.ts';
import type { ControlOutcome, WriteOutcome } from '../outcomes.ts';
import { type ControlContent, PendingControl, type PendingRequest, PendingWrite } from '../parent/pending-request.ts';
import { Uplink } from '../parent/uplink.ts';
import type { ChildIdentity, Upstream, UpstreamFactory } from '../parent/upstream.ts';
import type { CopyStatus, NodeStatus } from '../status.ts';
import { type Capacity, Copies } from './copies.ts';
import { Fetches, type WaitingRead } from './fetches.ts';
import type { NamedCopy } from './name-index.ts';
import { Releases } from './releases.ts';
import { Revalidation } from './revalidation.ts';
import type { Siding, SidingFactory } from './siding.ts';
import { Watches } from './watches.ts';

export interface CacheNodeOptions extends NodeOptions {
  readonly role: Exclude<Role, 'database'>;
  /** Addresses in the order to try them. The first is home. */
  readonly parents: readonly string[];
  /** Absent for a leaf that keeps no copies. */
  readonly capacity: Capacity | undefined;
  /** Limits for single caches, within the node's. */
  readonly caches?: ReadonlyMap<string, Partial<Capacity>> | undefined;
  /** Default: one parent at a time. */
  readonly upstream?: UpstreamFactory | undefined;
  readonly siding?: SidingFactory | undefined;
  /** For an L1 that is to be in the view (R20). */
  readonly member?: Omit<JoinRequest, 'view' | 'scattered'> | undefined;
}

const oneParent: UpstreamFactory = (...parts) => new Uplink(...parts);

/** An L1, an L2 or a client: the same node at different depths. This class only joins its parts. */
export class CacheNode {
  readonly context: Context;
  readonly watches: Watches;
  readonly siding: Siding | undefined;
  private readonly upstream: Upstream;
  private readonly children: Children;
  private readonly copyTable: Copies;
  private readonly fetches: Fetches;
  private readonly releases: Releases;
  private readonly revalidation: Revalidation;

  constructor(options: CacheNodeOptions, host: CacheHost) {
    const { id, role, parents, capacity, caches, upstream = oneParent } = options;
    const context = new Context({ id, role }, host, options);
    const considerRelease = (key: Key) => this.releases.consider(key);
    const deadlineOf = ({ timeoutMs }: { timeoutMs: number }) => host.now() + timeoutMs;

    this.context = context;
    this.upstream = upstream(
      context,
      (address, handler) => host.dial(address, handler),
      parents,
      this.introduce(options),
      {
        onPush: (push, ack) => this.onPush(push, ack),
        onReset: (recovery, done) => this.onReset(recovery, done),
        onLease: (regained) => regained && this.children.grantAgain(),
        onView: (view) => this.onView(view),
        onKeysRerouted: (isMoved, done) => this.onMoved(isMoved, done),
        onUnexpectedHolding: considerRelease,
      },
    );
    this.siding = options.siding?.(context, this.upstream);
    this.children = new Children(context, this.upstream, {
      onRead: (child, read) => this.onRead(child, read),
      onWrite: (child, write) =>
        this.write(write, deadlineOf(write), (outcome) => this.children.answerWrite(child, write, outcome)),
      onControl: (child, request) =>
        this.sendControl(request, deadlineOf(request), (outcome) =>
          this.children.answerControl(child, request, outcome),
        ),
      onLastHolderGone: considerRelease,
      onJoinRequest: () => `${id} is not the database, which alone keeps the view`,
    });
    this.copyTable = new Copies(capacity ?? { maxBytes: 0 }, caches, context.counters, considerRelease, {
      admits: (key) => context.placement?.(key, context.self) ?? true,
      idleMs: (cache) => this.upstream.settings.idle?.find((rule) => rule.cache === cache)?.idleMs,
      time: () => this.clusterTime(),
      named: role === 'client',
    });
    this.fetches = new Fetches(
      context,
      this.copyTable,
      this.upstream,
      (ticket) => this.submit(ticket),
      (key) => this.watches.has(key),
    );
    this.watches = new Watches(context, this.fetches, this.upstream, considerRelease);
    this.revalidation = new Revalidation(context, this.copyTable, this.fetches, this.upstream);
    this.releases = new Releases(
      this.upstream,
      {
        isHeld: (key) => this.copyTable.holds(key) || this.watches.has(key) || this.children.isHeld(key),
        isBeingFetched: (key) => this.fetches.has(key),
      },
      context.counters,
    );
  }

  /** Whether the node has caught up through a live link. */
  get attached(): boolean {
    return this.upstream.attached;
  }

  get serving(): boolean {
    return this.upstream.attached && this.upstream.leaseLeft(this.context.host.now()) > 0;
  }

  /** As the cluster has set it. */
  get heartbeatMs(): number {
    return this.upstream.settings.heartbeatMs;
  }

  /** Cluster time, or a little later (R14). */
  clusterTime(): number {
    return this.upstream.clusterTime(this.context.host.now());
  }

  accept(link: Link<DownMessage>): LinkHandler<UpMessage> {
    return this.children.accept(link);
  }

  tick(): void {
    const now = this.context.tick();
    this.upstream.tick(now);
    this.siding?.tick(now);
    this.children.tick(now);
    this.copyTable.expire(this.upstream.clusterTime(now));
    this.watches.tick(now);
    this.releases.tick();
    this.revalidation.advance();
  }

  /** A clean goodbye (R7). It takes at most one lease, through which the host keeps ticking. */
  leave(done: () => void): void {
    this.children.dismiss(() => {
      this.siding?.stop();
      this.upstream.stop();
      done();
    });
  }

  hit(key: Key, minVersion: number, now: number): Entry | undefined {
    return this.fetches.hit(key, minVersion, now);
  }

  /** Only in a client. */
  hitNamed(cache: string, name: string, now: number): NamedCopy | undefined {
    return this.fetches.hitNamed(cache, name, now);
  }

  miss(reader: WaitingRead): void {
    this.fetches.miss(reader);
  }

  write(order: ClientWrite, deadline: number, done: (outcome: WriteOutcome) => void): PendingRequest {
    const ticket = new PendingWrite(order, deadline, (outcome) => {
      if (outcome.type === 'written' && outcome.keep) {
        const { version, expiresAt } = outcome;
        for (const mutation of order.mutations)
          this.copyTable.install(mutation.key, entryOf(mutation, version, expiresAt));
      }
      done(outcome);
    });
    this.submit(ticket);
    return ticket;
  }

  sendControl(request: ControlContent, deadline: number, done: (outcome: ControlOutcome) => void): PendingRequest {
    const ticket = new PendingControl(request, deadline, done);
    this.submit(ticket);
    return ticket;
  }

  isCutOff(now: number): boolean {
    return this.upstream.isCutOff(now);
  }

  outage(): Failure {
    return this.upstream.outage();
  }

  /** The addresses tried, and what is wrong at each. */
  explainOutage(): string {
    return this.upstream.explain();
  }

  /** The ids from this node up to the tier that answered. `via` is from the reply. */
  pathTo(source: Role, via?: string): string[] {
    const route = [this.context.self, ...this.upstream.route];
    const end = route.findIndex(({ role }) => role === source);
    return route.slice(0, end < 0 ? undefined : end + 1).map(({ id, role }) => (role === 'l1' && via) || id);
  }

  copy(key: Key): CopyStatus | undefined {
    return this.copyTable.status(key);
  }

  copies(): Iterable<CopyStatus> {
    return this.copyTable.statuses();
  }

  status(): NodeStatus {
    const { self, host, counters } = this.context;
    const now = host.now();
    return {
      ...self,
      serving: this.serving,
      route: this.upstream.route,
      leaseMs: Math.max(0, Math.round(this.upstream.leaseLeft(now))),
      children: this.children.status(now),
      view: this.children.view,
      lanes: this.upstream.lanes,
      tables: {
        ...this.children.tables(),
        ...this.siding?.tables(),
        copies: this.copyTable.size,
        copyBytes: this.copyTable.bytes,
        requests: this.upstream.requests.size,
        fetches: this.fetches.size,
        releases: this.releases.size,
        watches: this.watches.size,
        revalidations: this.revalidation.size,
      },
      counters: { ...counters },
    };
  }

  private introduce({ capacity, member }: CacheNodeOptions): ChildIdentity {
    if (!member) return { keeps: !!capacity };
    const view = () => this.children.view?.number ?? 0;
    return {
      keeps: true,
      wantsViews: true,
      joinRequest: () => ({ ...member, view: view(), scattered: this.siding?.keeps ?? [] }),
      replicatedView: () => (this.siding ? this.siding.restored : view()),
    };
  }

  private submit(ticket: PendingRequest): void {
    if (this.siding?.takes(ticket)) this.siding.submit(ticket);
    else this.upstream.requests.submit(ticket);
  }

  private onView(view: View): void {
    if (view.number <= (this.children.view?.number ?? 0)) return;
    this.children.publish(view);
    this.siding?.onView(view);
  }

  private onRead(child: Child, read: Read): void {
    const { key, critical, minVersion } = read;
    const now = this.context.host.now();
    const entry = critical ? undefined : this.fetches.hit(key, minVersion, now);
    if (entry) {
      this.children.answerRead(child, read, { type: 'answer', entry, source: this.context.self.role, keep: true });
      return;
    }
    const deadline = now + read.timeoutMs;
    this.miss({
      key,
      critical,
      minVersion,
      deadline,
      done: (outcome) => this.children.answerRead(child, read, outcome),
    });
  }

  private onPush(push: Push, ack: () => void): void {
    switch (push.type) {
      case 'update':
        // Without a copy, a release of the key may be on its way up, after which no change would follow (R3).
        if (this.copyTable.holds(push.key)) this.copyTable.install(push.key, push.entry);
        this.watches.onUpdate(push);
        this.children.update(push);
        break;
      case 'revoke':
        for (const key of push.keys) this.copyTable.setFrozen(key, true);
        this.children.revoke(push.keys, ack);
        break;
      case 'thaw':
        for (const key of push.keys) this.copyTable.setFrozen(key, false);
        this.children.thaw(push.keys);
        break;
      case 'invalidate':
        this.invalidate(push.keys, push.moved);
        for (const key of push.keys) this.releases.consider(key);
        break;
      default:
        push satisfies never;
    }
  }

  private invalidate(keys: readonly Key[], moved: boolean | undefined): void {
    const revalidates = moved && this.upstream.settings.recovery === 'revalidate';
    for (const key of keys) {
      if (revalidates) this.copyTable.markSuspect(key);
      else this.copyTable.drop(key);
      this.watches.onInvalidate(key);
    }
    if (revalidates) this.revalidation.restart();
    this.children.invalidate(keys, moved);
  }

  private onMoved(isMoved: (key: Key) => boolean, done: () => void): Key[] {
    const moved = new Set<Key>();
    for (const keys of [this.copyTable.heldKeys(), this.children.heldKeys(), this.watches.keys(), this.releases.keys()])
      for (const key of keys) if (isMoved(key)) moved.add(key);
    const keys = [...moved];
    // The revoke is there for its acknowledgement.
    this.children.revoke(keys, done);
    this.invalidate(keys, true);
    return keys;
  }

  private onReset(recovery: Recovery, done: () => void): void {
    this.context.counters.resets++;
    if (recovery === 'flush') this.copyTable.dropAll();
    else this.copyTable.markAllSuspect();
    this.releases.clear();
    this.revalidation.restart();
    this.watches.onReset();
    this.children.reset(done);
  }
}
