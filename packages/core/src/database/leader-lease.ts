import type { Context } from '../context.ts';
import type { Accept, Link, LinkHandler } from '../host.ts';
import type { DownMessage, UpMessage } from '../messages.ts';
import { MAX_DRIFT } from '../settings.ts';
import type { StoreLock } from '../storage.ts';
import type { VersionAllocator } from './version-allocator.ts';

const NO_LEADER_LEASE = 'the database cannot yet show that it is the only active one';

/**
 * Makes sure that two database nodes never answer at the same time, in a cluster with a standby (R19).
 *
 * At each heartbeat the active node confirms that it still holds the store's lock. Each confirmation gives it a leader
 * lease, counted from the moment that it asked. Without a running leader lease the node sends nothing. A node that
 * takes over the lock waits for the length of one lease before its own begins, so the two never overlap.
 */
export class LeaderLease {
  private end = -Infinity;
  private askedAt = -Infinity;
  private asking = false;
  private resigned = false;
  /** The handlers of links that `guard` has closed. They are told at the next tick, and not in the middle of a send. */
  private readonly closed = new Set<LinkHandler<UpMessage>>();

  constructor(
    private readonly context: Context,
    private readonly lock: StoreLock | undefined,
    private readonly versions: VersionAllocator,
  ) {}

  left(now: number): number {
    if (!this.lock) return Infinity;
    const begun = this.versions.open && this.versions.knowsEveryHolder(now);
    return begun && !this.resigned ? this.end - now : 0;
  }

  /** Must be called before the saved metadata tells a successor that it does not have to wait. */
  resign(): void {
    this.resigned = true;
  }

  /** Wraps a link so that, without the leader lease, a send closes it instead. Every reply and grant passes here. */
  guard(link: Link<DownMessage>, accept: Accept): LinkHandler<UpMessage> {
    if (!this.lock) return accept(link);
    const { host } = this.context;
    const handler = accept({
      send: (message) => {
        if (this.left(host.now()) > 0) link.send(message);
        else refuse();
      },
      close: (reason, code) => link.close(reason, code),
      get backlog() {
        return link.backlog;
      },
    });
    const refuse = () => {
      link.close(NO_LEADER_LEASE);
      this.closed.add(handler);
    };
    return handler;
  }

  tick(now: number): void {
    const { host, settings, counters } = this.context;
    for (const handler of this.closed) handler.onClose(NO_LEADER_LEASE);
    this.closed.clear();
    if (!this.lock || this.asking || now - this.askedAt < settings.heartbeatMs) return;
    this.asking = true;
    this.askedAt = now;
    this.lock.confirm((error) => {
      this.asking = false;
      if (this.end > -Infinity && host.now() >= this.end) {
        counters.tenureLapses++;
        this.end = -Infinity;
      }
      if (!error) this.end = now + settings.leaseMs * (1 - 2 * MAX_DRIFT);
    });
  }
}
