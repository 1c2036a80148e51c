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
import { Lane } from './lane.ts';
import { RingRequests } from './ring-requests.ts';
import { chooseLanes, Routing } from './routing.ts';

/** Stands in a route for whichever L1 owns the key. A reply's `via` names it. */
const THE_RING: Peer = { id: 'ring', role: 'l1' };

/** For an L2 whose `parents` are the addresses of the database. */
export const routeByRing: UpstreamFactory = (...parts) => new RingUplink(...parts);

class RingUplink implements Upstream {
  readonly requests: RingRequests;
  /** The earliest end of a lease among the lanes in use. */
  leaseEnd = -Infinity;
  /** The highest that `leaseEnd` has been, and so the end of every lease granted here. */
  private promisedUntil = -Infinity;
  private readonly direct: Lane;
  private members = new Map<string, Lane>();
  /** Lanes that have left the view, and wait for their keys to move. */
  private readonly leaving = new Set<Lane>();
  private routing: Routing;
  private viewNumber = 0;
  /** Changes of route whose old copies may still be served below, and what waits for the end of them all. */
  private handovers = 0;
  private readonly afterHandovers: (() => void)[] = [];
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly dial: Dial,
    databases: readonly string[],
    private readonly introduction: ChildIdentity,
    private readonly listener: UpstreamListener,
  ) {
    this.requests = new RingRequests(context, new Routing([], 0), () => this.outage());
    this.direct = this.newLane('', 1, databases);
    this.routing = new Routing([this.direct], 0);
    this.requests.reroute(this.routing, undefined);
  }

  get attached(): boolean {
    return this.routing.lanes.every(({ uplink }) => uplink.attached);
  }

  get settings(): Upstream['settings'] {
    return this.anyUplink.settings;
  }

  get version(): number {
    return Math.max(...this.routing.lanes.map(({ uplink }) => uplink.version));
  }

  get route(): readonly Peer[] {
    const { route } = this.anyUplink;
    return this.routing.lanes.length > 1 && route.length > 0 ? [THE_RING, ...route.slice(1)] : route;
  }

  get lanes(): string[] {
    return this.routing.lanes.map(({ id, uplink }) => id || (uplink.route[0]?.id ?? '')).filter((id) => id !== '');
  }

  leaseLeft(now: number): number {
    return this.leaseEnd - now;
  }

  clusterTime(now: number): number {
    let time = 0;
    for (const { uplink } of this.routing.lanes) time = Math.max(time, uplink.clusterTime(now));
    return time;
  }

  isCutOff(now: number): boolean {
    return this.allLanes().every(({ uplink }) => uplink.isCutOff(now));
  }

  explain(): string {
    return this.allLanes()
      .map(({ uplink }) => uplink.explain())
      .join(', ');
  }

  outage(): Failure {
    return outageOf(this.context.self, this.explain());
  }

  release(keys: readonly Key[]): void {
    for (const [lane, own] of groupByLane(keys, this.routing)) lane.uplink.release(own);
  }

  tick(now: number): void {
    if (this.stopped) return;
    for (const { uplink } of this.allLanes()) uplink.tick(now);
    const lanes = chooseLanes(this.context, [...this.members.values()], this.direct, this.routing);
    if (!this.routing.is(lanes)) this.reroute(new Routing(lanes, this.context.bounds.ringPoints), undefined);
    this.renew();
    this.requests.tick(now);
    if (this.handovers === 0) for (const lane of this.allLanes()) this.letGo(lane);
  }

  stop(): void {
    this.stopped = true;
    this.leaseEnd = -Infinity;
    for (const { uplink } of this.allLanes()) uplink.stop();
  }

  private get anyUplink(): Uplink {
    return (this.routing.lanes[0] ?? this.direct).uplink;
  }

  private allLanes(): Lane[] {
    return [...this.members.values(), ...this.leaving, this.direct];
  }

  private newLane(id: string, weight: number, addresses: readonly string[]): Lane {
    const uplink = new Uplink(
      this.context,
      this.dial,
      addresses,
      { ...this.introduction, wantsViews: true },
      {
        onPush: (push, ack) => this.onPush(lane, push, ack),
        onReset: (_, done) => this.onReset(lane, done),
        onLease: () => this.renew(),
        onView: (view) => this.onView(view),
      },
    );
    const lane = new Lane(this.context, id, weight, uplink, this.requests);
    return lane;
  }

  private onView(view: View): void {
    if (view.number <= this.viewNumber) return;
    this.viewNumber = view.number;
    const before = this.members;
    this.members = new Map(
      view.members.map((member) => {
        const name = nameOf(member);
        return [name, before.get(name) ?? this.newLane(member.id, member.weight, [member.address])];
      }),
    );
    for (const [name, lane] of before) if (!this.members.has(name)) this.leaving.add(lane);
    this.listener.onView(view);
  }

  /** Only a key's present lane speaks for it. Another's revoke concerns the copies that a handover is calling in. */
  private onPush(lane: Lane, push: Push, ack: () => void): void {
    const keys = push.type === 'update' ? [push.key] : push.keys;
    const own = keys.filter((key) => this.routing.laneOf(key) === lane);
    if (own.length === keys.length) {
      this.listener.onPush(push, ack);
      return;
    }
    this.context.counters.strayPushes++;
    lane.addStrays(keys.filter((key) => this.routing.laneOf(key) !== lane));
    if (push.type !== 'update') this.listener.onPush({ ...push, keys: own }, () => this.whenHandedOver(ack));
  }

  private onReset(lane: Lane, done: () => void): void {
    lane.resetAt = this.context.awakeMs;
    if (this.routing.lanes.includes(lane)) this.reroute(this.routing, lane);
    // The parent has forgotten its holders.
    lane.strays.clear();
    this.whenHandedOver(done);
  }

  /** The keys that move become suspect, here and below, ahead of any grant that rests on the new lanes (R8). */
  private reroute(next: Routing, reset: Lane | undefined): void {
    const before = this.routing;
    this.routing = next;
    this.context.counters.reroutes++;
    for (const lane of before.lanes) lane.onProbation ||= !next.lanes.includes(lane);
    for (const lane of reset ? [reset] : next.lanes) lane.shut();

    this.handovers++;
    const isMoved = (key: Key) => before.laneOf(key) === reset || before.laneOf(key) !== next.laneOf(key);
    const moved = this.listener.onKeysRerouted(isMoved, () => {
      if (--this.handovers === 0) for (const done of this.afterHandovers.splice(0)) done();
    });
    for (const [lane, keys] of groupByLane(moved, before)) lane.addStrays(keys);
    this.requests.reroute(next, reset);
    this.renew();
    if (!reset) this.context.host.report({ type: 'rerouted', lanes: this.lanes, movedKeys: moved.length });
  }

  private renew(): void {
    const { lanes } = this.routing;
    const now = this.context.host.now();
    const hadLapsed = now >= this.leaseEnd;
    this.leaseEnd = Math.min(...lanes.map(({ uplink }) => uplink.leaseEnd));
    this.promisedUntil = Math.max(this.promisedUntil, this.leaseEnd);
    if (hadLapsed && now < this.leaseEnd) this.listener.onLease(true);
    for (const lane of lanes) lane.open(this.promisedUntil);
  }

  private whenHandedOver(done: () => void): void {
    if (this.handovers === 0) done();
    else this.afterHandovers.push(done);
  }

  /** Only while no copy that came through an earlier route can be served (R7). */
  private letGo(lane: Lane): void {
    if (!this.routing.lanes.includes(lane) && this.leaving.delete(lane)) lane.uplink.stop();
    if (lane.strays.size === 0) return;
    const foreign: Key[] = [];
    for (const key of lane.strays) {
      if (this.routing.laneOf(key) === lane) this.listener.onUnexpectedHolding(key);
      else foreign.push(key);
    }
    lane.strays.clear();
    for (const keys of batches(foreign, MAX_WRITE_KEYS)) lane.uplink.release(keys);
  }
}

function nameOf({ id, address, weight }: Member): string {
  return `${weight} ${address} ${id}`;
}

function groupByLane(keys: readonly Key[], routing: Routing): Map<Lane, Key[]> {
  const groups = new Map<Lane, Key[]>();
  for (const key of keys) {
    const lane = routing.laneOf(key);
    const group = lane && groups.get(lane);
    if (group) group.push(key);
    else if (lane) groups.set(lane, [key]);
  }
  return groups;
}
