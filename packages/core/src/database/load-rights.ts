import type { Child } from '../children/child.ts';
import type { Children } from '../children/children.ts';
import type { Context } from '../context.ts';
import { quote } from '../describe.ts';
import { cacheOf, type Key, nameOf } from '../entry.ts';
import { failure } from '../errors.ts';
import type { Claim } from '../messages.ts';
import type { ErrandOutcome, ReadOutcome } from '../outcomes.ts';
import { SetMap } from '../set-map.ts';
import { type Bookkeeper, NO_VERSION } from './bookkeeper.ts';
import { type Ending, type Holds, idOf } from './holds.ts';
import type { Reads } from './reads.ts';

interface Claimant {
  readonly child: Child;
  readonly claim: Claim;
  readonly deadline: number;
}

interface Right {
  readonly claim: Claim;
  readonly token: number;
}

/** A key that somebody loads, or wants to. */
class Contest {
  right: Right | undefined;
  waiting: Claimant[] = [];
  looking = false;
}

export interface LoadRightParts {
  readonly bookkeeper: Bookkeeper;
  readonly holds: Holds;
  readonly reads: Reads;
  readonly children: Children;
}

/** Gives one client at a time the right to load a missing key, and takes it back when a write beats it (R16). */
export class LoadRights {
  private readonly contests = new Map<Key, Contest>();
  private readonly byGroup = new SetMap<Right>();
  private waiting = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: LoadRightParts,
  ) {}

  get size(): number {
    return this.contests.size;
  }

  onClaim(child: Child, claim: Claim): void {
    const { bounds, counters, host, self } = this.context;
    const { children, holds } = this.parts;
    const contest = this.contests.get(claim.key) ?? new Contest();
    const { right } = contest;
    if (right && idOf(right.claim) === idOf(claim)) {
      children.answerErrand(child, claim, { type: 'claimed', granted: true, version: right.token });
    } else if (this.waiting + this.size >= bounds.requests) {
      counters.overloads++;
      children.answerErrand(child, claim, failure('OVERLOADED', `${self.id} has too many loads under way`));
    } else {
      this.contests.set(claim.key, contest);
      contest.waiting.push({ child, claim, deadline: host.now() + claim.timeoutMs });
      this.waiting++;
      if (!holds.has(idOf(claim))) holds.add(idOf(claim), (ending) => this.onHoldEnded(contest, claim, ending));
      this.advance(claim.key, contest);
    }
  }

  isValid(key: Key, token: number): boolean {
    return this.contests.get(key)?.right?.token === token;
  }

  /** The loader's result has been stored, or refused. */
  finish(key: Key, token: number): void {
    if (this.isValid(key, token)) this.end(key);
  }

  /** Ends the loads that may have read what a write has now changed. */
  beat(keys: readonly Key[], groups: Iterable<string>, clearedCache: string | undefined): void {
    if (this.contests.size === 0) return;
    const beaten = new Set(keys);
    for (const group of groups) for (const { claim } of this.byGroup.get(group)) beaten.add(claim.key);
    if (clearedCache !== undefined)
      for (const key of this.contests.keys()) if (cacheOf(key) === clearedCache) beaten.add(key);
    for (const key of beaten) if (this.end(key)) this.context.counters.loadsBeaten++;
  }

  tick(now: number): void {
    for (const [key, contest] of this.contests) {
      if (!contest.waiting.some(({ deadline }) => now >= deadline)) continue;
      const late = failure('ABORTED', `another client was still loading ${quote(nameOf(key))} at the deadline`);
      this.answer(contest, late, ({ deadline }) => now >= deadline);
    }
  }

  /** A claim is held while it waits too, so that the right is not passed along a row of dead clients. */
  private onHoldEnded(contest: Contest, claim: Claim, ending: Ending): void {
    const id = idOf(claim);
    if (contest.right && idOf(contest.right.claim) === id) this.end(claim.key, ending);
    else this.answer(contest, failure('UNAVAILABLE', 'the claim was not renewed'), (twin) => idOf(twin.claim) === id);
  }

  /** Tells whether there was a right to end. */
  private end(key: Key, ending?: Ending): boolean {
    const contest = this.contests.get(key);
    const right = contest?.right;
    if (!contest || !right) return false;
    contest.right = undefined;
    this.parts.holds.remove(idOf(right.claim));
    for (const group of right.claim.dependsOn) this.byGroup.delete(group, right);
    if (ending?.lapsed === false && ending.error !== undefined) {
      this.answer(contest, failure('STORE_FAILED', `the loader failed: ${ending.error}`));
    }
    this.advance(key, contest);
    return true;
  }

  private advance(key: Key, contest: Contest): void {
    if (contest.right || contest.looking) return;
    if (contest.waiting.length === 0) {
      this.contests.delete(key);
      return;
    }
    contest.looking = true;
    this.parts.reads.read(key, false, (outcome) => {
      contest.looking = false;
      this.onLooked(contest, outcome);
      this.advance(key, contest);
    });
  }

  private onLooked(contest: Contest, outcome: ReadOutcome): void {
    if (outcome.type === 'failure') {
      this.answer(contest, outcome);
    } else if (outcome.entry.kind !== 'missing') {
      this.answer(contest, { type: 'claimed', granted: false, version: outcome.entry.version });
    } else {
      this.answer(contest, failure('UNAVAILABLE', 'the link has ended'), ({ child }) => !child.linked);
      if (contest.waiting[0]) this.grant(contest, contest.waiting[0].claim);
    }
  }

  private grant(contest: Contest, claim: Claim): void {
    const { bookkeeper, holds } = this.parts;
    // No version is given out twice, so no token outlives a restart.
    const token = bookkeeper.takeVersion();
    if (token === undefined) {
      this.answer(contest, NO_VERSION);
      return;
    }
    const id = idOf(claim);
    holds.limit(id, this.context.host.now() + claim.holdMs);
    const right = { claim, token };
    contest.right = right;
    this.context.counters.loadRights++;
    for (const group of claim.dependsOn) this.byGroup.add(group, right);
    this.answer(contest, { type: 'claimed', granted: true, version: token }, (twin) => idOf(twin.claim) === id);
  }

  private answer(contest: Contest, outcome: ErrandOutcome, whom: (claimant: Claimant) => boolean = () => true): void {
    const answered = contest.waiting.filter(whom);
    contest.waiting = contest.waiting.filter((claimant) => !whom(claimant));
    this.waiting -= answered.length;
    if (answered.length === 0) return;
    const staying = new Set(
      [...contest.waiting, ...(contest.right ? [contest.right] : [])].map(({ claim }) => idOf(claim)),
    );
    for (const { child, claim } of answered) {
      if (!staying.has(idOf(claim))) this.parts.holds.remove(idOf(claim));
      this.parts.children.answerErrand(child, claim, outcome);
    }
  }
}
