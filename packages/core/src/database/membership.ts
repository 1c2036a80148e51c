import type { Child } from '../children/child.ts';
import type { Context } from '../context.ts';
import { assert } from '../errors.ts';
import type { JoinRequest, Member, View } from '../messages.ts';
import type { VersionAllocator } from './version-allocator.ts';

/**
 * After the database has been without any L1, the members get this many times `suspectAfter` to return. A dial that
 * hangs takes three times `suspectAfter` to fail, and the backoff before the next dial takes one more.
 */
const RETURN_GRACE_FACTOR = 5;

/** This is saved as JSON in the store metadata, so the names of its fields must not change. */
interface StoredMembership {
  readonly number: number;
  readonly members: readonly Member[];
  /** Whether some scattered keys may have one copy only, so that the next failure may lose them. */
  readonly exposed: boolean;
  readonly lossAt?: number | undefined;
}

const NO_MEMBERS: StoredMembership = { number: 0, members: [], exposed: false };

/**
 * Tracks which L1s are alive, and publishes the list as numbered views (R20).
 *
 * A view is saved before it is published, so that a restarted database never reuses a number. An L1 is removed from the
 * view only after its lease has expired, so it has stopped serving by the time that another L1 takes over its keys.
 */
export class Membership {
  private membership: StoredMembership;
  /** The next membership, which has been decided but is not yet known to be saved. */
  private next: StoredMembership | undefined;
  private readonly links = new Map<Child, JoinRequest>();
  /** Until when each member may stay away, in `awakeMs`. */
  private readonly awaitedUntil = new Map<string, number>();
  /** The highest view number that an L1 has reported. It is above the stored one only if the metadata was lost. */
  private highestKnown = 0;
  private readonly hasScattered: boolean;

  constructor(
    private readonly context: Context,
    private readonly versions: VersionAllocator,
    private readonly scattered: readonly string[],
    private readonly publish: (view: View) => void,
  ) {
    this.hasScattered = scattered.length > 0;
    this.membership = versions.membership === undefined ? NO_MEMBERS : JSON.parse(versions.membership);
    if (this.membership.number > 0) publish(viewOf(this.membership));
  }

  /** Whether one more L1 could fail without any loss of keys, and the stored membership records that. */
  get settled(): boolean {
    return this.isFullyReplicated && !this.membership.exposed;
  }

  /** Whether every member is linked, and has reported that each of its scattered keys has a replica. */
  private get isFullyReplicated(): boolean {
    const { number, members } = this.membership;
    if (this.next || (this.hasScattered && members.length < 2)) return false;
    const isDone = (child: Child) =>
      child.linked && child.replicatedView === number && !this.missingCache(this.links.get(child));
    return members.every((member) => this.linksOf(member).some(isDone));
  }

  /** Returns the reason if the L1 is refused, which ends its link. */
  onJoinRequest(child: Child, joinRequest: JoinRequest): string | undefined {
    const isListed = (membership: StoredMembership) =>
      membership.members.some((member) => isSame(member, child, joinRequest));
    // A new lease would let it serve under a view that is about to end.
    if (this.next && isListed(this.membership) && !isListed(this.next)) return 'it is being taken out of the view';
    // An existing member is accepted anyway, so that a cache can be added by a rolling restart.
    const missingCache = isListed(this.membership) ? undefined : this.missingCache(joinRequest);
    if (missingCache) return `its cluster file lacks the scattered cache "${missingCache}", which the database's has`;
    this.links.set(child, joinRequest);
    this.highestKnown = Math.max(this.highestKnown, joinRequest.view);
    return undefined;
  }

  /**
   * `serving` is whether the database grants leases. While it does not, the absence of a member is not held against it.
   */
  tick(now: number, serving: boolean): void {
    if (this.links.size === 0 && this.membership.members.length === 0) return;
    const { awakeMs, settings } = this.context;
    for (const child of this.links.keys()) if (child.isGone(now)) this.links.delete(child);
    // A hello may have been delayed for so long that its sender is dead, so an L1 counts only once it has replied.
    const present = [...this.links].filter(([child]) => child.linked && child.hasReplied);
    const isOutage = !serving || present.length === 0;
    for (const member of this.membership.members) {
      const known = this.awaitedUntil.get(member.id);
      const isLinked = this.linksOf(member).some(({ linked }) => linked);
      if (!isOutage && !isLinked && known !== undefined) continue;
      const until = awakeMs + (isLinked && !isOutage ? 1 : RETURN_GRACE_FACTOR) * settings.suspectAfterMs;
      this.awaitedUntil.set(member.id, Math.max(until, known ?? 0));
    }

    if (this.next) this.publishIfSaved(this.next);
    else if (serving) this.review(now, present);
  }

  private review(now: number, present: readonly [Child, JoinRequest][]): void {
    const { membership } = this;
    const away = membership.members.filter((member) => !this.linksOf(member).some(({ linked }) => linked));
    // Where the loss of a member would lose keys, it is worth waiting longer for one that may only have stalled.
    const isCostly = this.hasScattered && (membership.exposed || away.length > 1);
    const graceMs = isCostly ? RETURN_GRACE_FACTOR * this.context.settings.suspectAfterMs : 0;
    const staying = membership.members.filter((member) => !this.isLost(member, now, graceMs, present));
    const number = Math.max(membership.number, this.highestKnown) + 1;
    const members = [...staying];
    for (const [{ peer }, { address, weight, incarnation }] of present) {
      if (peer && !members.some(({ id }) => id === peer.id))
        members.push({ id: peer.id, address, weight, incarnation, joinedAt: number });
    }
    const lost = membership.members.filter((member) => !staying.includes(member));
    if (lost.length === 0 && members.length === staying.length) {
      if (membership.exposed && this.isFullyReplicated) this.propose({ ...membership, exposed: false });
      return;
    }

    const tooMany = lost.length > (membership.exposed ? 0 : 1);
    let { lossAt } = membership;
    if (this.hasScattered && (tooMany || this.highestKnown > membership.number)) {
      lossAt = Math.ceil(this.versions.clusterTime(now));
      this.context.counters.possibleLosses++;
      this.context.host.report({ type: 'possible-loss', lost: lost.map(({ id }) => id) });
    }
    members.sort((a, b) => (a.id < b.id ? -1 : 1));
    this.propose({
      number,
      members,
      lossAt,
      exposed: this.hasScattered && (membership.exposed || lost.length > 0 || members.length < 2),
    });
  }

  private isLost(member: Member, now: number, graceMs: number, present: readonly [Child, JoinRequest][]): boolean {
    if (this.linksOf(member).length > 0 || !this.versions.knowsEveryHolder(now)) return false;
    if (present.some(([{ peer }]) => peer?.id === member.id)) return true;
    return this.context.awakeMs >= (this.awaitedUntil.get(member.id) ?? Infinity) + graceMs;
  }

  private missingCache(joinRequest: JoinRequest | undefined): string | undefined {
    return this.scattered.find((cache) => !joinRequest?.scattered.includes(cache));
  }

  private propose(membership: StoredMembership): void {
    assert(!this.next && membership.number >= this.membership.number, 'views are saved one at a time, in order');
    this.next = membership;
    this.versions.saveMembership(JSON.stringify(membership));
  }

  private publishIfSaved(next: StoredMembership): void {
    if (!this.versions.hasSavedMembership) return;
    const isNew = next.number > this.membership.number;
    this.membership = next;
    this.next = undefined;
    if (!isNew) return;
    for (const id of this.awaitedUntil.keys())
      if (!next.members.some((member) => member.id === id)) this.awaitedUntil.delete(id);
    this.context.counters.views++;
    this.context.host.report({ type: 'view', number: next.number, members: next.members.map(({ id }) => id) });
    this.publish(viewOf(next));
  }

  /** The member's links that are open, or whose lease may still be running. */
  private linksOf(member: Member): Child[] {
    const own: Child[] = [];
    for (const [child, joinRequest] of this.links) if (isSame(member, child, joinRequest)) own.push(child);
    return own;
  }
}

function isSame({ id, incarnation }: Member, child: Child, joinRequest: JoinRequest): boolean {
  return child.peer?.id === id && joinRequest.incarnation === incarnation;
}

function viewOf({ number, members, lossAt }: StoredMembership): View {
  return { type: 'view', number, members, ...(lossAt !== undefined && { lossAt }) };
}
