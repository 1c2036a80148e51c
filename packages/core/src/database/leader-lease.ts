import type { Context } from '../context.ts';
import type { Accept, Link, LinkHandler } from '../host.ts';
import type { DownMessage, UpMessage } from '../messages.ts';
import { MAX_DRIFT } from '../settings.ts';
import type { StoreLock } from '../storage.ts';
import type { VersionAllocator } from './version-allocator.ts';

const NO_LEADER_LEASE = 'the database cannot yet show that it is the only active one';

/**
 * The time for which a database may speak, where a standby could take its place (R19). It is a lease from the store's
 * lock, counted as R2 counts one. A successor waits that long before it begins, so no two tenures overlap.
 */
export class LeaderLease {
  private end = -Infinity;
  private askedAt = -Infinity;
  private asking = false;
  private resigned = false;
  /** Links that `guard` has closed. Their handlers hear of it at the next tick, not in the middle of a send. */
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

  /** Comes before the ledger tells a successor that it need not wait. */
  resign(): void {
    this.resigned = true;
  }

  /** Out of tenure a link ends instead of carrying a message. Every answer and every grant passes here. */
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
