import type { Context } from '../context.ts';
import type { ReservationUpdate } from '../messages.ts';

/** A reservation survives its client's silence for this many leases, which is enough for a failover. */
const LAPSE_LEASES = 2;

export type ReservationEnd = { readonly lapsed: true } | { readonly lapsed: false; readonly error: string | undefined };

interface Reservation {
  /** In `awakeMs`, so that a pause of the database does not end any reservation. */
  renewedAt: number;
  deadline: number;
  readonly onEnd: (ending: ReservationEnd) => void;
}

export function requestIdOf({ client, seq }: Pick<ReservationUpdate, 'client' | 'seq'>): string {
  return `${seq} ${client}`;
}

/**
 * What clients reserve at the database for as long as they renew it: load leases, places in the queue for a load lease,
 * and prepared transactions. A reservation ends when its client ends it, stops renewing it, or reaches its deadline.
 */
export class Reservations {
  private readonly table = new Map<string, Reservation>();

  constructor(private readonly context: Context) {}

  get size(): number {
    return this.table.size;
  }

  has(id: string): boolean {
    return this.table.has(id);
  }

  add(id: string, onEnd: (ending: ReservationEnd) => void): void {
    this.end(id, { lapsed: true });
    this.table.set(id, { renewedAt: this.context.awakeMs, deadline: Infinity, onEnd });
  }

  /** The reservation ends at `deadline`, however often it is renewed. */
  setDeadline(id: string, deadline: number): void {
    const reservation = this.table.get(id);
    if (reservation) reservation.deadline = deadline;
  }

  /** Removes a reservation without calling its `onEnd`. */
  remove(id: string): void {
    this.table.delete(id);
  }

  onUpdate(update: ReservationUpdate): void {
    const reservation = this.table.get(requestIdOf(update));
    if (update.end) this.end(requestIdOf(update), { lapsed: false, error: update.error });
    else if (reservation) reservation.renewedAt = this.context.awakeMs;
  }

  tick(now: number): void {
    const { awakeMs, settings, counters } = this.context;
    for (const [id, { renewedAt, deadline }] of this.table) {
      if (now < deadline && awakeMs - renewedAt < LAPSE_LEASES * settings.leaseMs) continue;
      counters.holdsLapsed++;
      this.end(id, { lapsed: true });
    }
  }

  private end(id: string, ending: ReservationEnd): void {
    const reservation = this.table.get(id);
    this.table.delete(id);
    reservation?.onEnd(ending);
  }
}
