import type { Child } from '../children/child.ts';
import type { Context } from '../context.ts';
import type { Enrolment, Member, View } from '../messages.ts';
import type { Bookkeeper } from './bookkeeper.ts';

/**
 * How many times `suspectAfter` the members get to come back, once the database has been without any. A dial that hangs
 * takes three of them to fail, and the wait for the next takes one.
 */
const PATIENCE = 5;

/** What the ledger keeps. */
interface Roll {
  readonly number: number;
  readonly members: readonly Member[];
  /** Whether some scattered keys may have one copy only, so that the next failure may lose them. */
  readonly exposed: boolean;
}

const NO_ROLL: Roll = { number: 0, members: [], exposed: false };

/**
 * Knows which L1s are alive, and publishes that as numbered views (R20). A view is saved before it is published. An L1
 * leaves it only once its lease has run out, so it has stopped serving by the time that another takes its place.
 */
export class Membership {
  private roll: Roll;
  /** Decided, but not yet known to be saved. */
  private next: Roll | undefined;
  private readonly links = new Map<Child, Enrolment>();
  /** Until when each member may stay away, in `awakeMs`. */
  private readonly awaitedUntil = new Map<string, number>();
  /** An L1 that knows a later view than the ledger does has outlived that ledger. */
  private highestKnown = 0;
  private readonly hasScattered: boolean;

  constructor(
    private readonly context: Context,
    private readonly bookkeeper: Bookkeeper,
    private readonly scattered: readonly string[],
    private readonly publish: (view: View) => void,
  ) {
    this.hasScattered = scattered.length > 0;
    this.roll = bookkeeper.roll === undefined ? NO_ROLL : JSON.parse(bookkeeper.roll);
    if (this.roll.number > 0) publish(viewOf(this.roll));
  }

  /** Whether the next failure would cost nothing, and the ledger says so: that is what it would be judged by. */
  get settled(): boolean {
    return this.restored && !this.roll.exposed;
  }

  /** Whether every member is linked, and has each of its scattered keys twice. */
  private get restored(): boolean {
    const { number, members } = this.roll;
    if (this.next || (this.hasScattered && members.length < 2)) return false;
    const isDone = (child: Child) => child.linked && child.restored === number && !this.lacking(this.links.get(child));
    return members.every((member) => this.linksOf(member).some(isDone));
  }

  /** Gives the reason, if the link must end. */
  onEnrolment(child: Child, enrolment: Enrolment): string | undefined {
    const isListed = (roll: Roll) => roll.members.some((member) => isSame(member, child, enrolment));
    // A new lease would let it serve under a view that is about to end.
    if (this.next && isListed(this.roll) && !isListed(this.next)) return 'it is being taken out of the view';
    // A member stays, so that a cache can be added by a rolling restart.
    const lacking = isListed(this.roll) ? undefined : this.lacking(enrolment);
    if (lacking) return `its cluster file lacks the scattered cache "${lacking}", which the database's has`;
    this.links.set(child, enrolment);
    this.highestKnown = Math.max(this.highestKnown, enrolment.view);
    return undefined;
  }

  /** `serving` is whether the database grants leases, without which no member can be expected to stay. */
  tick(now: number, serving: boolean): void {
    if (this.links.size === 0 && this.roll.members.length === 0) return;
    const { awakeMs, settings } = this.context;
    for (const child of this.links.keys()) if (child.isGone(now)) this.links.delete(child);
    // A hello may have been under way for so long that its sender is dead.
    const present = [...this.links].filter(([child]) => child.linked && child.hears);
    const isOutage = !serving || present.length === 0;
    for (const member of this.roll.members) {
      const known = this.awaitedUntil.get(member.id);
      const isLinked = this.linksOf(member).some(({ linked }) => linked);
      if (!isOutage && !isLinked && known !== undefined) continue;
      const until = awakeMs + (isLinked && !isOutage ? 1 : PATIENCE) * settings.suspectAfterMs;
      this.awaitedUntil.set(member.id, Math.max(until, known ?? 0));
    }

    if (this.next) this.publishIfSaved(this.next);
    else if (serving) this.review(now, present);
  }

  private review(now: number, present: readonly [Child, Enrolment][]): void {
    const { roll } = this;
    const away = roll.members.filter((member) => !this.linksOf(member).some(({ linked }) => linked));
    // Where the loss of a member would lose keys, it is worth waiting longer for one that may only have stalled.
    const isCostly = this.hasScattered && (roll.exposed || away.length > 1);
    const graceMs = isCostly ? PATIENCE * this.context.settings.suspectAfterMs : 0;
    const staying = roll.members.filter((member) => !this.isLost(member, now, graceMs, present));
    const number = Math.max(roll.number, this.highestKnown) + 1;
    const members = [...staying];
    for (const [{ peer }, { address, weight, incarnation }] of present) {
      if (peer && !members.some(({ id }) => id === peer.id))
        members.push({ id: peer.id, address, weight, incarnation, joinedAt: number });
    }
    const lost = roll.members.filter((member) => !staying.includes(member));
    if (lost.length === 0 && members.length === staying.length) {
      if (roll.exposed && this.restored) this.propose({ ...roll, exposed: false });
      return;
    }

    const tooMany = lost.length > (roll.exposed ? 0 : 1);
    if (this.hasScattered && (tooMany || this.highestKnown > roll.number)) {
      this.context.counters.possibleLosses++;
      this.context.host.report({ type: 'possible-loss', lost: lost.map(({ id }) => id) });
    }
    members.sort((a, b) => (a.id < b.id ? -1 : 1));
    this.propose({
      number,
      members,
      exposed: this.hasScattered && (roll.exposed || lost.length > 0 || members.length < 2),
    });
  }

  private isLost(member: Member, now: number, graceMs: number, present: readonly [Child, Enrolment][]): boolean {
    if (this.linksOf(member).length > 0 || !this.bookkeeper.knowsEveryHolder(now)) return false;
    if (present.some(([{ peer }]) => peer?.id === member.id)) return true;
    return this.context.awakeMs >= (this.awaitedUntil.get(member.id) ?? Infinity) + graceMs;
  }

  private lacking(enrolment: Enrolment | undefined): string | undefined {
    return this.scattered.find((cache) => !enrolment?.scattered.includes(cache));
  }

  private propose(roll: Roll): void {
    this.next = roll;
    this.bookkeeper.keepRoll(JSON.stringify(roll));
  }

  private publishIfSaved(next: Roll): void {
    if (!this.bookkeeper.hasSavedRoll) return;
    const isNew = next.number > this.roll.number;
    this.roll = next;
    this.next = undefined;
    if (!isNew) return;
    for (const id of this.awaitedUntil.keys())
      if (!next.members.some((member) => member.id === id)) this.awaitedUntil.delete(id);
    this.context.counters.views++;
    this.context.host.report({ type: 'view', number: next.number, members: next.members.map(({ id }) => id) });
    this.publish(viewOf(next));
  }

  /** Those that are live, or whose lease may be. */
  private linksOf(member: Member): Child[] {
    const own: Child[] = [];
    for (const [child, enrolment] of this.links) if (isSame(member, child, enrolment)) own.push(child);
    return own;
  }
}

function isSame({ id, incarnation }: Member, child: Child, enrolment: Enrolment): boolean {
  return child.peer?.id === id && enrolment.incarnation === incarnation;
}

function viewOf({ number, members }: Roll): View {
  return { type: 'view', number, members };
}
