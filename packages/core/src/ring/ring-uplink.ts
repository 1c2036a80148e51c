/**
 * The side of an L2 that faces a ring of L1s (R21). It has a lane to each L1 of the view and one to the database, each
 * an ordinary uplink with a lease of its own. One invariant holds: whatever is held here or below came through the
 * lane that its key takes now, and no lease granted here outlasts that lane's.
 */
import { batches } from '../batches.ts';
import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { Dial } from '../host.ts';
import { MAX_WRITE_KEYS } from '../limits.ts';
import type { Member, Peer, Push, View } from '../messages.ts';
import { outageOf, Uplink } from '../parent/uplink.ts';
import type { ChildIdentity, Upstream, UpstreamFactory, UpstreamListener } from '../parent/upstream.ts';
import { RingLink } from './ring-link.ts';
import { RingRequests } from './ring-requests.ts';
import { chooseLinks, RoutingTable } from './routing-table.ts';

/** Stands in a route for whichever L1 owns the key. A reply's `via` names it. */
const THE_RING: Peer = { id: 'ring', role: 'l1' };

/** For an L2 whose `parents` are the addresses of the database. */
export const routeByRing: UpstreamFactory = (...parts) => new RingUplink(...parts);

class RingUplink implements Upstream {
  readonly requests: RingRequests;
  /** The earliest end of a lease among the lanes in use. */
  leaseEnd = -Infinity;
  /** The highest that `leaseEnd` has been, and so the end of every lease granted here. */
  private grantedUntil = -Infinity;
  private readonly databaseLink: RingLink;
  private memberLinks = new Map<string, RingLink>();
  /** Lanes that have left the view, and wait for their keys to move. */
  private readonly leavingLinks = new Set<RingLink>();
  private routing: RoutingTable;
  private viewNumber = 0;
  /** Changes of route whose old copies may still be served below, and what waits for the end of them all. */
  private handovers = 0;
  private readonly afterHandovers: (() => void)[] = [];
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly dial: Dial,
    databases: readonly string[],
    private readonly identity: ChildIdentity,
    private readonly listener: UpstreamListener,
  ) {
    this.requests = new RingRequests(context, new RoutingTable([], 0), () => this.outage());
    this.databaseLink = this.newLink('', 1, databases);
    this.routing = new RoutingTable([this.databaseLink], 0);
    this.requests.reroute(this.routing, undefined);
  }

  get attached(): boolean {
    return this.routing.links.every(({ uplink }) => uplink.attached);
  }

  get settings(): Upstream['settings'] {
    return this.anyUplink.settings;
  }

  get version(): number {
    return Math.max(...this.routing.links.map(({ uplink }) => uplink.version));
  }

  get route(): readonly Peer[] {
    const { route } = this.anyUplink;
    return this.routing.links.length > 1 && route.length > 0 ? [THE_RING, ...route.slice(1)] : route;
  }

  get lanes(): string[] {
    return this.routing.links.map(({ id, uplink }) => id || (uplink.route[0]?.id ?? '')).filter((id) => id !== '');
  }

  leaseLeft(now: number): number {
    return this.leaseEnd - now;
  }

  clusterTime(now: number): number {
    let time = 0;
    for (const { uplink } of this.routing.links) time = Math.max(time, uplink.clusterTime(now));
    return time;
  }

  isCutOff(now: number): boolean {
    return this.allLinks().every(({ uplink }) => uplink.isCutOff(now));
  }

  explain(): string {
    return this.allLinks()
      .map(({ uplink }) => uplink.explain())
      .join(', ');
  }

  outage(): Failure {
    return outageOf(this.context.self, this.explain());
  }

  release(keys: readonly Key[]): void {
    for (const [link, own] of groupByLink(keys, this.routing)) link.uplink.release(own);
  }

  tick(now: number): void {
    if (this.stopped) return;
    for (const { uplink } of this.allLinks()) uplink.tick(now);
    const lanes = chooseLinks(this.context, [...this.memberLinks.values()], this.databaseLink, this.routing);
    if (!this.routing.hasLinks(lanes)) this.reroute(new RoutingTable(lanes, this.context.bounds.ringPoints), undefined);
    this.updateLease();
    this.requests.tick(now);
    if (this.handovers === 0) for (const link of this.allLinks()) this.releaseUnused(link);
  }

  stop(): void {
    this.stopped = true;
    this.leaseEnd = -Infinity;
    for (const { uplink } of this.allLinks()) uplink.stop();
  }

  private get anyUplink(): Uplink {
    return (this.routing.links[0] ?? this.databaseLink).uplink;
  }

  private allLinks(): RingLink[] {
    return [...this.memberLinks.values(), ...this.leavingLinks, this.databaseLink];
  }

  private newLink(id: string, weight: number, addresses: readonly string[]): RingLink {
    const uplink = new Uplink(
      this.context,
      this.dial,
      addresses,
      { ...this.identity, wantsViews: true },
      {
        onPush: (push, ack) => this.onPush(link, push, ack),
        onReset: (_, done) => this.onReset(link, done),
        onLease: () => this.updateLease(),
        onView: (view) => this.onView(view),
      },
    );
    const link = new RingLink(this.context, id, weight, uplink, this.requests);
    return link;
  }

  private onView(view: View): void {
    if (view.number <= this.viewNumber) return;
    this.viewNumber = view.number;
    const before = this.memberLinks;
    this.memberLinks = new Map(
      view.members.map((member) => {
        const name = memberKeyOf(member);
        return [name, before.get(name) ?? this.newLink(member.id, member.weight, [member.address])];
      }),
    );
    for (const [name, link] of before) if (!this.memberLinks.has(name)) this.leavingLinks.add(link);
    this.listener.onView(view);
  }

  /** Only a key's present lane speaks for it. Another's revoke concerns the copies that a handover is calling in. */
  private onPush(link: RingLink, push: Push, ack: () => void): void {
    const keys = push.type === 'update' ? [push.key] : push.keys;
    const own = keys.filter((key) => this.routing.linkOf(key) === link);
    if (own.length === keys.length) {
      this.listener.onPush(push, ack);
      return;
    }
    this.context.counters.strayPushes++;
    link.addStrayKeys(keys.filter((key) => this.routing.linkOf(key) !== link));
    if (push.type !== 'update') this.listener.onPush({ ...push, keys: own }, () => this.whenHandedOver(ack));
  }

  private onReset(link: RingLink, done: () => void): void {
    link.resetAt = this.context.awakeMs;
    if (this.routing.links.includes(link)) this.reroute(this.routing, link);
    // The parent has forgotten its holders.
    link.strayKeys.clear();
    this.whenHandedOver(done);
  }

  /** The keys that move become suspect, here and below, ahead of any grant that rests on the new lanes (R8). */
  private reroute(next: RoutingTable, reset: RingLink | undefined): void {
    const before = this.routing;
    this.routing = next;
    this.context.counters.reroutes++;
    for (const link of before.links) link.onProbation ||= !next.links.includes(link);
    for (const link of reset ? [reset] : next.links) link.pause();

    this.handovers++;
    const isMoved = (key: Key) => before.linkOf(key) === reset || before.linkOf(key) !== next.linkOf(key);
    const moved = this.listener.onKeysRerouted(isMoved, () => {
      if (--this.handovers === 0) for (const done of this.afterHandovers.splice(0)) done();
    });
    for (const [link, keys] of groupByLink(moved, before)) link.addStrayKeys(keys);
    this.requests.reroute(next, reset);
    this.updateLease();
    if (!reset) this.context.host.report({ type: 'rerouted', lanes: this.lanes, movedKeys: moved.length });
  }

  private updateLease(): void {
    const { links } = this.routing;
    const now = this.context.host.now();
    const hadLapsed = now >= this.leaseEnd;
    this.leaseEnd = Math.min(...links.map(({ uplink }) => uplink.leaseEnd));
    this.grantedUntil = Math.max(this.grantedUntil, this.leaseEnd);
    if (hadLapsed && now < this.leaseEnd) this.listener.onLease(true);
    for (const link of links) link.resumeIfReady(this.grantedUntil);
  }

  private whenHandedOver(done: () => void): void {
    if (this.handovers === 0) done();
    else this.afterHandovers.push(done);
  }

  /** Only while no copy that came through an earlier route can be served (R7). */
  private releaseUnused(link: RingLink): void {
    if (!this.routing.links.includes(link) && this.leavingLinks.delete(link)) link.uplink.stop();
    if (link.strayKeys.size === 0) return;
    const foreign: Key[] = [];
    for (const key of link.strayKeys) {
      if (this.routing.linkOf(key) === link) this.listener.onUnexpectedHolding(key);
      else foreign.push(key);
    }
    link.strayKeys.clear();
    for (const keys of batches(foreign, MAX_WRITE_KEYS)) link.uplink.release(keys);
  }
}

function memberKeyOf({ id, address, weight }: Member): string {
  return `${weight} ${address} ${id}`;
}

function groupByLink(keys: readonly Key[], routing: RoutingTable): Map<RingLink, Key[]> {
  const groups = new Map<RingLink, Key[]>();
  for (const key of keys) {
    const link = routing.linkOf(key);
    const group = link && groups.get(link);
    if (group) group.push(key);
    else if (link) groups.set(link, [key]);
  }
  return groups;
}
