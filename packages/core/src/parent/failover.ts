import type { Context } from '../context.ts';
import type { CloseCode } from '../events.ts';
import type { Dial } from '../host.ts';
import type { Leave } from '../messages.ts';
import { ParentLink, type ParentLinkListener, type ParentMessage } from './parent-link.ts';
import type { ChildIdentity } from './upstream.ts';

export interface FailoverListener {
  /** `link` is now the active link. `previous`, if any, is retired and waits for its goodbye. */
  onSwitch(link: ParentLink, previous: ParentLink | undefined): void;
  /** There is no active link. If the parent is leaving, `link` is retired and waits for its goodbye. */
  onDetach(link: ParentLink, parentIsLeaving: boolean): void;
  onMessage(link: ParentLink, message: Exclude<ParentMessage, Leave>): void;
}

interface ParentAddress {
  readonly address: string;
  /** Failures in a row. */
  failures: number;
  lastError: string | undefined;
  /** In `awakeMs`. */
  retryAt: number;
}

interface DialedLink {
  readonly target: ParentAddress;
  readonly link: ParentLink;
  /** When it was dialled, in `awakeMs`. */
  readonly startedAt: number;
}

const FIRST_BACKOFF_MS = 50;

/** How many times `suspectAfter` the first parent must be healthy before a node goes home to it. */
const HOME_AFTER = 3;

const LEAVING = 'it is shutting down';

/**
 * Chooses a node's parent (R12). Beside the active link there is at most one candidate, which carries only heartbeats
 * until its grants show that it leads to the database. A node looks for a candidate when it has no parent, when its
 * parent has no lease to share, and when it is away from home.
 */
export class Failover implements ParentLinkListener {
  private targets: readonly ParentAddress[] = [];
  private current: DialedLink | undefined;
  private candidate: DialedLink | undefined;
  private stopped = false;

  constructor(
    private readonly context: Context,
    private readonly dial: Dial,
    addresses: readonly string[],
    private readonly identity: ChildIdentity,
    private readonly listener: FailoverListener,
  ) {
    this.setAddresses(addresses);
  }

  /** In the order to try them. A link that is up stays so. */
  setAddresses(addresses: readonly string[]): void {
    const known = new Map(this.targets.map((target) => [target.address, target]));
    this.targets = [...new Set(addresses)].map(
      (address) => known.get(address) ?? { address, failures: 0, lastError: undefined, retryAt: 0 },
    );
  }

  get active(): ParentLink | undefined {
    return this.current?.link;
  }

  tick(now: number): void {
    if (this.current?.link.silent) this.current.link.fail('no heartbeat');
    if (this.candidate) this.evaluate(this.candidate);
    this.dialNext();
    this.current?.link.tick(now);
    this.candidate?.link.tick(now);
  }

  /** Says goodbye on every link, and dials no more. */
  stop(): void {
    this.stopped = true;
    this.dropCandidate();
    this.current?.link.sayGoodbye();
    this.current = undefined;
  }

  /** Each address, with what is wrong there. */
  explain(): string {
    const attempts = [this.current, this.candidate];
    return this.targets
      .map((target) => {
        const link = attempts.find((attempt) => attempt?.target === target)?.link;
        if (link?.lastGrant)
          return `${target.address} (${link.healthy ? 'linked, but no answer' : describeProblem(link)})`;
        return `${target.address} (${target.lastError ?? (link ? 'no answer' : 'not tried')})`;
      })
      .join(', ');
  }

  onMessage(link: ParentLink, message: ParentMessage): void {
    if (message.type === 'leave') {
      link.retire();
      if (link !== this.active) link.sayGoodbye();
      this.onLinkEnded(link, LEAVING, true);
    } else if (link === this.active) {
      this.listener.onMessage(link, message);
    } else if (message.type === 'grant') {
      if (this.candidate) this.evaluate(this.candidate);
    } else if (message.type === 'reset') {
      link.send({ type: 'ack', id: message.id });
    } else if (message.type !== 'view') {
      link.fail(`the parent sent ${message.type} before any request`);
    }
  }

  onLost(link: ParentLink, reason: string, code: CloseCode | undefined): void {
    this.onLinkEnded(link, reason, false, code);
  }

  private onLinkEnded(link: ParentLink, reason: string, parentIsLeaving: boolean, code?: CloseCode): void {
    const { host, awakeMs } = this.context;
    const { current, candidate } = this;
    if (current?.link === link) {
      this.current = undefined;
      // A link that breaks as soon as it is made must go on backing off.
      if (awakeMs - current.startedAt > link.settings.suspectAfterMs) current.target.failures = 0;
      this.backOff(current, reason);
      host.report({ type: 'detached', address: link.address, reason });
      this.listener.onDetach(link, parentIsLeaving);
      if (candidate?.link.healthy) this.evaluate(candidate);
      else this.dropCandidate();
    } else if (candidate?.link === link) {
      this.candidate = undefined;
      this.backOff(candidate, reason);
      host.report({ type: 'dial-failed', address: link.address, reason, code, attempts: candidate.target.failures });
    }
    this.dialNext();
  }

  private backOff({ target, link }: DialedLink, reason: string): void {
    const ceiling = Math.min(link.settings.suspectAfterMs, FIRST_BACKOFF_MS * 2 ** target.failures);
    target.retryAt = this.context.awakeMs + ceiling * (0.5 + this.context.host.random() / 2);
    target.lastError = reason;
    target.failures++;
  }

  /** Dials the wanted address whose turn came first. */
  private dialNext(): void {
    if (this.candidate || this.stopped) return;
    const { awakeMs } = this.context;
    let next: ParentAddress | undefined;
    for (const target of this.targets) {
      if (target.retryAt <= awakeMs && this.isWorthDialing(target) && (!next || target.retryAt < next.retryAt))
        next = target;
    }
    if (!next) return;
    const link = new ParentLink(this.context, this.dial, next.address, this.identity, this);
    this.candidate = { target: next, link, startedAt: awakeMs };
  }

  private isWorthDialing(target: ParentAddress): boolean {
    if (target === this.current?.target) return false;
    return !this.current || target === this.targets[0] || this.lacksLease(this.current.link);
  }

  /** A short gap in the grants is a parent changing its own parent, and no reason to leave it. */
  private lacksLease(link: ParentLink): boolean {
    return !link.healthy && this.context.awakeMs - link.changedAt > link.settings.suspectAfterMs / 2;
  }

  /** Promotes the candidate, gives up on it, or lets it go on proving itself. */
  private evaluate(candidate: DialedLink): void {
    const { link, target } = candidate;
    const { suspectAfterMs } = link.settings;
    const steadyMs = this.context.awakeMs - link.changedAt;
    if (!this.isWorthDialing(target)) {
      this.dropCandidate();
    } else if (!link.healthy) {
      // Patience grows with failures, so that a network too slow for one `suspectAfter` still connects in the end.
      if (steadyMs > suspectAfterMs * Math.min(3, 1 + target.failures)) link.fail(describeProblem(link));
    } else if (link.silent) {
      link.fail('no heartbeat');
    } else if (!this.current || steadyMs >= suspectAfterMs * (this.current.link.healthy ? HOME_AFTER : 1)) {
      this.promote(candidate);
    }
  }

  private promote(candidate: DialedLink): void {
    const previous = this.active;
    previous?.retire();
    candidate.target.lastError = undefined;
    this.current = candidate;
    this.candidate = undefined;
    this.listener.onSwitch(candidate.link, previous);
  }

  private dropCandidate(): void {
    this.candidate?.link.sayGoodbye();
    this.candidate = undefined;
  }
}

function describeProblem(link: ParentLink): string {
  const parent = link.lastGrant?.route[0];
  if (!parent) return 'no answer';
  return parent.role === 'database' ? 'the database is not serving' : `${parent.id} cannot reach the database`;
}
