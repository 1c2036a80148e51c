import type { Context } from '../context.ts';
import type { ReservationUpdate } from '../messages.ts';

/** How many leases a hold outlasts its client's silence: enough for a failover. */
const LAPSE_LEASES = 2;

export type ReservationEnd = { readonly lapsed: true } | { readonly lapsed: false; readonly error: string | undefined };

interface Reservation {
  /** In `awakeMs`, so that the database's own pause ends nothing. */
  renewedAt: number;
  deadline: number;
  readonly onEnd: (ending: ReservationEnd) => void;
}

export function requestIdOf({ client, seq }: Pick<ReservationUpdate, 'client' | 'seq'>): string {
  return `${seq} ${client}`;
}

/** What clients hold at the database for as long as they renew it: claims, rights to load, and prepared transactions. */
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

  /** From `deadline` on, no renewal helps. */
  setDeadline(id: string, deadline: number): void {
    const reservation = this.table.get(id);
    if (reservation) reservation.deadline = deadline;
  }

  /** Its owner is not told. */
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
