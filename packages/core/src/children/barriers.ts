import { ChurnMap } from '../churn-map.ts';
import { assert } from '../errors.ts';
import type { Child } from './child.ts';

interface Barrier {
  /** The children that have not answered, each with the end of the lease that it had when the message was sent. */
  readonly waiting: Map<Child, number>;
  /** `last` is the child whose answer ended the wait. It is absent if an expired lease ended it. */
  readonly done: (last?: Child) => void;
  readonly onLeaseExpired: ((child: Child) => void) | undefined;
}

/**
 * Waits until each of a set of children has acknowledged a message, or the lease that it had when the message was sent
 * has expired. Either way, the child can no longer serve what the message revoked (R4).
 *
 * Leases granted later do not prolong the wait. A link keeps its order, so a child that receives such a grant has
 * already acted on the message.
 */
export class AckBarriers {
  private readonly open = new ChurnMap<number, Barrier>();
  private lastId = 0;

  get size(): number {
    return this.open.size;
  }

  /** Allocates the id for a message that a barrier will wait on. */
  nextId(): number {
    return ++this.lastId;
  }

  wasIssued(id: number): boolean {
    return id > 0 && id <= this.lastId;
  }

  /** Starts to wait. Calls `done` at once if none of the children has a running lease. */
  start(
    id: number,
    children: Iterable<Child>,
    now: number,
    done: Barrier['done'],
    onLeaseExpired?: (child: Child) => void,
  ): void {
    assert(this.wasIssued(id) && !this.open.has(id), 'each message has one barrier');
    const waiting = new Map<Child, number>();
    for (const child of children) if (child.leaseEnd > now) waiting.set(child, child.leaseEnd);
    if (waiting.size > 0) this.open.set(id, { waiting, done, onLeaseExpired });
    else done();
  }

  onAck(id: number, child: Child, leaseExpired = false): void {
    const barrier = this.open.get(id);
    if (!barrier?.waiting.delete(child) || barrier.waiting.size > 0) return;
    this.open.delete(id);
    barrier.done(leaseExpired ? undefined : child);
  }

  onGoodbye(child: Child): void {
    for (const [id] of this.open.entries()) this.onAck(id, child);
  }

  tick(now: number): void {
    for (const [id, barrier] of this.open.entries()) {
      for (const [child, leaseEnd] of barrier.waiting) {
        if (now < leaseEnd) continue;
        barrier.onLeaseExpired?.(child);
        this.onAck(id, child, true);
      }
    }
  }
}
