import { ChurnMap } from '../churn-map.ts';
import type { Child } from './child.ts';

interface Barrier {
  /** The end of the lease that each child had when the barrier was raised. */
  readonly waiting: Map<Child, number>;
  /** `last` is the child whose answer ended the wait, if one did. */
  readonly done: (last?: Child) => void;
  readonly onLeaseExpired: ((child: Child) => void) | undefined;
}

/**
 * Waits until each of some children has acknowledged a message, or has run out of the lease that it had when the
 * message was sent (R4). Later grants do not count: they arrive behind the message, so the child has acted on it.
 */
export class AckBarriers {
  private readonly open = new ChurnMap<number, Barrier>();
  private lastId = 0;

  get size(): number {
    return this.open.size;
  }

  /** The id for the message that the next barrier waits on. */
  nextId(): number {
    return ++this.lastId;
  }

  wasIssued(id: number): boolean {
    return id > 0 && id <= this.lastId;
  }

  /** Calls `done` at once if no child has a lease. */
  start(
    id: number,
    children: Iterable<Child>,
    now: number,
    done: Barrier['done'],
    onLeaseExpired?: (child: Child) => void,
  ): void {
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
