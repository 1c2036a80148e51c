import type { Context } from '../context.ts';
import type { Hold } from '../messages.ts';

/** How many leases a hold outlasts its client's silence: enough for a failover. */
const LAPSE_LEASES = 2;

export type Ending = { readonly lapsed: true } | { readonly lapsed: false; readonly error: string | undefined };

interface Held {
  /** In `awakeMs`, so that the database's own pause ends nothing. */
  renewedAt: number;
  deadline: number;
  readonly onEnd: (ending: Ending) => void;
}

export function idOf({ client, seq }: Pick<Hold, 'client' | 'seq'>): string {
  return `${seq} ${client}`;
}

/** What clients hold at the database for as long as they renew it: claims, rights to load, and prepared transactions. */
export class Holds {
  private readonly table = new Map<string, Held>();

  constructor(private readonly context: Context) {}

  get size(): number {
    return this.table.size;
  }

  has(id: string): boolean {
    return this.table.has(id);
  }

  add(id: string, onEnd: (ending: Ending) => void): void {
    this.end(id, { lapsed: true });
    this.table.set(id, { renewedAt: this.context.awakeMs, deadline: Infinity, onEnd });
  }

  /** From `deadline` on, no renewal helps. */
  limit(id: string, deadline: number): void {
    const held = this.table.get(id);
    if (held) held.deadline = deadline;
  }

  /** Its owner is not told. */
  remove(id: string): void {
    this.table.delete(id);
  }

  onHold(hold: Hold): void {
    const held = this.table.get(idOf(hold));
    if (hold.end) this.end(idOf(hold), { lapsed: false, error: hold.error });
    else if (held) held.renewedAt = this.context.awakeMs;
  }

  tick(now: number): void {
    const { awakeMs, settings, counters } = this.context;
    for (const [id, { renewedAt, deadline }] of this.table) {
      if (now < deadline && awakeMs - renewedAt < LAPSE_LEASES * settings.leaseMs) continue;
      counters.holdsLapsed++;
      this.end(id, { lapsed: true });
    }
  }

  private end(id: string, ending: Ending): void {
    const held = this.table.get(id);
    this.table.delete(id);
    held?.onEnd(ending);
  }
}
