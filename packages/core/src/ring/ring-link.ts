import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import { assert } from '../errors.ts';
import { PendingControl } from '../parent/pending-request.ts';
import type { Uplink } from '../parent/uplink.ts';
import { DEFAULT_TIMEOUT_MS } from '../settings.ts';
import type { Weighted } from './hash-ring.ts';
import { type AssignedLink, Attempt, type AttemptListener, type RoutedRequest } from './routed-request.ts';

/**
 * An L2's link to one L1 of the ring, or to the database. After the ring changes, the link holds back its requests
 * until two conditions are met.
 *
 * First, a `sync` must have come back on the link. Its L1 may be behind the one that served a key before, and could
 * otherwise return an older value than the L2 has already seen (R9).
 *
 * Second, the link's lease must last as long as every lease that the L2 has granted. Otherwise this could happen:
 * 1. A client has a lease until time 2000, based on the old ring. A link whose lease ends at 1500 joins the ring.
 * 2. The client gets a copy through that link, and the link is then cut.
 * 3. A CritWrite revokes the key. The L1 stops waiting for the L2 at 1500, and the write commits.
 * 4. The client serves the old value until 2000.
 */
export class RingLink implements Weighted, AssignedLink {
  /**
   * Keys for which the parent lists this node as a holder, although the node may have no copy from this link. They have
   * moved to another link, or the reply that carried them was not cached. `RingUplink` releases them.
   */
  readonly strayKeys = new Set<Key>();
  /** When `healthy` last changed, in `awakeMs`. */
  healthChangedAt: number;
  /** When the link's lease was last cancelled by a reset, in `awakeMs`. */
  resetAt = -Infinity;
  healthy = false;
  /** The end of the link's lease, as of the last tick. */
  seenLeaseEnd = -Infinity;
  /** When the lease last advanced by more than half a heartbeat, in `awakeMs`. */
  renewedAt = -Infinity;
  /** Whether the link has ever been taken off the ring. If so, it must stay healthy for a while before it returns. */
  onProbation = false;
  private readonly waiting = new Set<RoutedRequest>();
  private sync: PendingControl | undefined;
  private synced = false;
  private coversGrants = false;

  /** `id` is the L1's id, or empty for the link to the database. */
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
    assert(!routed.link, 'a request is assigned to one ring link at a time');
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

  /** Holds back new requests, because the link may have gained keys that were last read through another link. */
  pause(): void {
    this.synced = this.coversGrants = false;
    this.sync?.abandon();
    this.sync = undefined;
  }

  /**
   * Sends the waiting requests if both conditions are met, and starts the `sync` if one is needed. `grantedUntil` is
   * the end of the longest lease that this node may have granted.
   */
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
    assert(routed.link === this && !routed.attempt, 'a request has one current attempt, on its assigned link');
    routed.attempt = new Attempt(routed, this, this.listener);
    this.uplink.requests.submit(routed.attempt);
  }
}
