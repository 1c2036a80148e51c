import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { PendingControl } from '../parent/pending-request.ts';
import type { Uplink } from '../parent/uplink.ts';
import { DEFAULT_TIMEOUT_MS } from '../settings.ts';
import type { Weighted } from './hash-ring.ts';
import { Attempt, type AttemptListener, type RoutedRequest } from './routed-request.ts';

/**
 * An L2's way to one L1, or to the database. After a change of route it holds its requests until two things are true.
 * Its `sync` has come back (R9). And its lease covers every lease that the L2 has granted, because of this schedule:
 * 1. A client has a lease until 2000, from the lanes of the time. A lane whose own lease ends at 1500 joins them.
 * 2. The client gets a copy through that lane, which is then cut.
 * 3. At 1500 the L1 stops waiting for a revoke, and the client still serves the copy.
 */
export class RingLink implements Weighted {
  /** Keys for which the parent lists this node, though nothing here may hold them through it. */
  readonly strayKeys = new Set<Key>();
  /** When it last became fit, or stopped being so, and when its lease was last cancelled. In `awakeMs`. */
  healthChangedAt: number;
  resetAt = -Infinity;
  healthy = false;
  /** Its lease at the last tick, and when that last grew as a healthy parent's does. */
  seenLeaseEnd = -Infinity;
  renewedAt = -Infinity;
  /** Whether it has lost its keys before, and so must prove itself. */
  onProbation = false;
  private readonly waiting = new Set<RoutedRequest>();
  private sync: PendingControl | undefined;
  private synced = false;
  private coversGrants = false;

  constructor(
    private readonly context: Context,
    readonly id: string,
    readonly weight: number,
    readonly uplink: Uplink,
    private readonly listener: AttemptListener,
  ) {
    this.healthChangedAt = context.awakeMs;
  }

  add(routed: RoutedRequest): void {
    routed.link = this;
    if (this.synced && this.coversGrants) this.send(routed);
    else this.waiting.add(routed);
  }

  remove(routed: RoutedRequest): void {
    this.waiting.delete(routed);
    routed.link = routed.attempt = undefined;
  }

  addStrayKeys(keys: readonly Key[]): void {
    for (const key of keys) this.strayKeys.add(key);
  }

  /** Keys may have come to it that were last read through another lane. */
  pause(): void {
    this.synced = this.coversGrants = false;
    this.sync?.abandon();
    this.sync = undefined;
  }

  /** `promisedUntil` is the end of the longest lease that this node may have granted. */
  resumeIfReady(grantedUntil: number): void {
    if (!this.synced && !this.sync) this.catchUp(grantedUntil);
    this.coversGrants ||= this.uplink.leaseEnd >= grantedUntil;
    for (const routed of this.waiting) {
      if (!this.synced || !this.coversGrants) return;
      this.waiting.delete(routed);
      this.send(routed);
    }
  }

  private catchUp(grantedUntil: number): void {
    const deadline = this.context.host.now() + DEFAULT_TIMEOUT_MS;
    const sync: PendingControl = new PendingControl({ type: 'sync', opening: true }, deadline, ({ type }) => {
      if (this.sync !== sync) return;
      this.sync = undefined;
      this.synced = type === 'synced';
      if (this.synced) this.resumeIfReady(grantedUntil);
    });
    this.sync = sync;
    this.uplink.requests.submit(sync);
  }

  private send(routed: RoutedRequest): void {
    routed.attempt = new Attempt(routed, this, this.listener);
    this.uplink.requests.submit(routed.attempt);
  }
}
