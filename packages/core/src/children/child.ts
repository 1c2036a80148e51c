import type { Link } from '../host.ts';
import type { DownMessage, Peer } from '../messages.ts';

/** A parent's record of one link. It outlives the link until the lease has run out (R7). */
export class Child {
  /** Known from the hello on. */
  peer: Peer | undefined;
  keepsCopies = false;
  wantsViews = false;
  /** From its last heartbeat. */
  replicatedView: number | undefined;
  linked = true;
  /** Whether it has shown that it hears this node. A hello and heartbeats show nothing: they are sent blind. */
  hasReplied = false;
  /** When the last lease granted on this link ends at the latest, on the parent's clock. */
  leaseEnd = -Infinity;
  /** The child's own clock in its last heartbeat. */
  heartbeatSentAt: number | undefined;
  /** Of a client: when each revoke that it has yet to acknowledge was sent, earliest first. */
  unacknowledged: Map<number, number> | undefined;
  /** How many keys the holder table lists for this child. */
  heldKeys = 0;

  constructor(
    readonly link: Link<DownMessage>,
    /** On the parent's `awakeMs` clock. */
    public lastHeardAt: number,
  ) {}

  send(message: DownMessage): void {
    if (this.linked) this.link.send(message);
  }

  /** A cache node may be waiting for others. A client answers for itself alone, so it has no such excuse. */
  expectAck(id: number, now: number): void {
    if (this.peer?.role !== 'client') return;
    this.unacknowledged ??= new Map();
    this.unacknowledged.set(id, now);
  }

  oldestUnacknowledgedAt(): number {
    for (const sentAt of this.unacknowledged?.values() ?? []) return sentAt;
    return Infinity;
  }

  /** Whether nothing can be served under this link's lease, now or later. */
  isGone(now: number): boolean {
    return !this.linked && now >= this.leaseEnd;
  }
}
