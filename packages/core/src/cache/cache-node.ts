import type { Child } from '../children/child.ts';
import { Children } from '../children/children.ts';
import { Context, type NodeOptions } from '../context.ts';
import { type Entry, entryOf, type Key, type Role } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { CacheHost, Link, LinkHandler } from '../host.ts';
import type { DownMessage, Push, Read, Recovery, UpMessage, WriteOrder } from '../messages.ts';
import type { ErrandOutcome, WriteOutcome } from '../outcomes.ts';
import type { ParentLink } from '../parent/parent-link.ts';
import { type ErrandContent, ErrandTicket, type Ticket, WriteTicket } from '../parent/tickets.ts';
import { Uplink } from '../parent/uplink.ts';
import type { CopyStatus, NodeStatus } from '../status.ts';
import { type Capacity, Copies } from './copies.ts';
import { Fetches, type Reader } from './fetches.ts';
import { Releases } from './releases.ts';
import { Revalidation } from './revalidation.ts';
import { Watches } from './watches.ts';

export interface CacheNodeOptions extends NodeOptions {
  readonly role: Exclude<Role, 'database'>;
  /** Addresses in the order to try them. The first is home. */
  readonly parents: readonly string[];
  /** Absent for a leaf that keeps no copies. */
  readonly capacity: Capacity | undefined;
  /** Limits for single caches, within the node's. */
  readonly caches?: ReadonlyMap<string, Partial<Capacity>> | undefined;
}

/** An L1, an L2 or a client: the same node at different depths. This class only joins its parts. */
export class CacheNode {
  readonly context: Context;
  readonly watches: Watches;
  private readonly uplink: Uplink;
  private readonly children: Children;
  private readonly kept: Copies;
  private readonly fetches: Fetches;
  private readonly releases: Releases;
  private readonly revalidation: Revalidation;

  constructor(options: CacheNodeOptions, host: CacheHost) {
    const { id, role, parents, capacity, caches } = options;
    const context = new Context({ id, role }, host, options);
    const letGo = (key: Key) => this.releases.consider(key);
    const deadlineOf = ({ timeoutMs }: { timeoutMs: number }) => host.now() + timeoutMs;

    this.context = context;
    this.uplink = new Uplink(context, (address, handler) => host.dial(address, handler), parents, !!capacity, {
      onPush: (push, link) => this.onPush(push, link),
      onReset: (recovery, done) => this.onReset(recovery, done),
      onLeaseRegained: () => this.children.regrant(),
    });
    this.children = new Children(context, this.uplink, {
      onRead: (child, read) => this.onRead(child, read),
      onWrite: (child, write) =>
        this.write(write, deadlineOf(write), (outcome) => this.children.answerWrite(child, write, outcome)),
      onErrand: (child, errand) =>
        this.relay(errand, deadlineOf(errand), (outcome) => this.children.answerErrand(child, errand, outcome)),
      onUnheld: letGo,
    });
    this.kept = new Copies(capacity ?? { maxBytes: 0 }, caches, context.counters, letGo, {
      admits: (key) => context.placement?.(key, context.self) ?? true,
      idleMs: (cache) => this.uplink.settings.idle?.find((rule) => rule.cache === cache)?.idleMs,
      time: () => this.clusterTime(),
    });
    this.fetches = new Fetches(context, this.kept, this.uplink, (key) => this.watches.has(key));
    this.watches = new Watches(context, this.fetches, this.uplink, letGo);
    this.revalidation = new Revalidation(context, this.kept, this.fetches, this.uplink);
    this.releases = new Releases(
      this.uplink,
      {
        isHeld: (key) => this.kept.holds(key) || this.watches.has(key) || this.children.isHeld(key),
        isBeingFetched: (key) => this.fetches.has(key),
      },
      context.counters,
    );
  }

  /** Whether the node has caught up through a live link. */
  get attached(): boolean {
    return this.uplink.attached;
  }

  get serving(): boolean {
    return this.uplink.attached && this.uplink.leaseLeft(this.context.host.now()) > 0;
  }

  /** As the cluster has set it. */
  get heartbeatMs(): number {
    return this.uplink.settings.heartbeatMs;
  }

  /** Cluster time, or a little later (R14). */
  clusterTime(): number {
    return this.uplink.clusterTime(this.context.host.now());
  }

  accept(link: Link<DownMessage>): LinkHandler<UpMessage> {
    return this.children.accept(link);
  }

  tick(): void {
    const now = this.context.tick();
    this.uplink.tick(now);
    this.children.tick(now);
    this.kept.expire(this.uplink.clusterTime(now));
    this.watches.tick(now);
    this.releases.tick();
    this.revalidation.pump();
  }

  /** A clean goodbye (R7). It takes at most one lease, through which the host keeps ticking. */
  leave(done: () => void): void {
    this.children.dismiss(() => {
      this.uplink.stop();
      done();
    });
  }

  hit(key: Key, minVersion: number, now: number): Entry | undefined {
    return this.fetches.hit(key, minVersion, now);
  }

  miss(reader: Reader): void {
    this.fetches.miss(reader);
  }

  write(order: WriteOrder, deadline: number, done: (outcome: WriteOutcome) => void): Ticket {
    const ticket = new WriteTicket(order, deadline, (outcome) => {
      if (outcome.type === 'written' && outcome.keep) {
        const { version, expiresAt } = outcome;
        for (const mutation of order.mutations) this.kept.install(mutation.key, entryOf(mutation, version, expiresAt));
      }
      done(outcome);
    });
    this.uplink.requests.submit(ticket);
    return ticket;
  }

  relay(errand: ErrandContent, deadline: number, done: (outcome: ErrandOutcome) => void): Ticket {
    const ticket = new ErrandTicket(errand, deadline, done);
    this.uplink.requests.submit(ticket);
    return ticket;
  }

  isCutOff(now: number): boolean {
    return this.uplink.isCutOff(now);
  }

  outage(): Failure {
    return this.uplink.outage();
  }

  /** The addresses tried, and what is wrong at each. */
  explainOutage(): string {
    return this.uplink.explain();
  }

  /** The ids from this node up to the tier that answered. */
  pathTo(source: Role): string[] {
    const route = [this.context.self, ...this.uplink.route];
    const end = route.findIndex(({ role }) => role === source);
    return route.slice(0, end < 0 ? undefined : end + 1).map(({ id }) => id);
  }

  copy(key: Key): CopyStatus | undefined {
    return this.kept.status(key);
  }

  copies(): Iterable<CopyStatus> {
    return this.kept.statuses();
  }

  status(): NodeStatus {
    const { self, host, counters } = this.context;
    const now = host.now();
    return {
      ...self,
      serving: this.serving,
      route: this.uplink.route,
      leaseMs: Math.max(0, Math.round(this.uplink.leaseLeft(now))),
      children: this.children.status(now),
      tables: {
        ...this.children.tables(),
        copies: this.kept.size,
        copyBytes: this.kept.bytes,
        requests: this.uplink.requests.size,
        fetches: this.fetches.size,
        releases: this.releases.size,
        watches: this.watches.size,
        revalidations: this.revalidation.size,
      },
      counters: { ...counters },
    };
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

  private onPush(push: Push, link: ParentLink): void {
    switch (push.type) {
      case 'update':
        // Without a copy, a release of the key may be on its way up, after which no change would follow (R3).
        if (this.kept.holds(push.key)) this.kept.install(push.key, push.entry);
        this.watches.onUpdate(push.key, push.entry);
        this.children.update(push.key, push.entry);
        break;
      case 'revoke':
        for (const key of push.keys) this.kept.setFrozen(key, true);
        this.children.revoke(push.keys, () => link.send({ type: 'ack', id: push.id }));
        break;
      case 'thaw':
        for (const key of push.keys) this.kept.setFrozen(key, false);
        this.children.thaw(push.keys);
        break;
      case 'invalidate':
        for (const key of push.keys) {
          this.kept.drop(key);
          this.watches.onInvalidate(key);
          this.releases.consider(key);
        }
        this.children.invalidate(push.keys);
        break;
      default:
        push satisfies never;
    }
  }

  private onReset(recovery: Recovery, done: () => void): void {
    this.context.counters.resets++;
    if (recovery === 'flush') this.kept.dropAll();
    else this.kept.suspectAll();
    this.releases.clear();
    this.revalidation.restart();
    this.watches.onReset();
    this.children.reset(done);
  }
}
