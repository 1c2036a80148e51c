import type { Journal } from './caller.ts';

/** Named totals over one run or many. They show which branches the runs reached. */
export class Tally {
  readonly totals: Record<string, number> = {};

  add(name: string, amount = 1): void {
    this.totals[name] = (this.totals[name] ?? 0) + amount;
  }

  addAll(totals: Readonly<Record<string, number>>, prefix = ''): void {
    for (const [name, amount] of Object.entries(totals)) this.add(prefix + name, amount);
  }

  addHistory({ history, failures }: Journal): void {
    this.add('operations', history.length);
    for (const { code } of failures) this.add(`error ${code}`);
    for (const { op, outcome, source } of history) {
      if (op === 'read' && outcome === 'ok')
        this.add(source === 'database' ? 'reads by the database' : 'reads by caches');
    }
  }

  /** The share of successful reads, CritReads included, that a cache answered. Scattered runs count none. */
  get cachedShare(): number | undefined {
    const { 'reads by caches': cached = 0, 'reads by the database': direct = 0 } = this.totals;
    return cached + direct > 0 ? cached / (cached + direct) : undefined;
  }

  /** The counters of the core that stayed at zero. */
  get unreached(): string[] {
    return Object.keys(this.totals).filter((name) => this.totals[name] === 0);
  }
}
