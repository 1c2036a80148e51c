/** Checks that each increment is applied exactly once, and returns the number that it produced (G1). */
import { keyOf, TiercacheError } from '@tiercache/core';
import type { Random } from '../../random.ts';
import { allAnswered, answered } from '../audit.ts';
import type { App, ChaosWorkload, RemoteApp, WorkloadContext } from './workload.ts';

const CACHE = 'counters';

/** What the callers know of one key. Every increment adds 1. */
class Counter {
  readonly returned = new Set<number>();
  highestReturned = 0;
  /** The increments that were acknowledged, are in flight, or ended with an unknown outcome. */
  possible = 0;

  constructor(readonly key: string) {}
}

export class CounterWorkload implements ChaosWorkload {
  readonly weight = 2;
  /** The cache is durable, because a memory cache starts again from 0 when the database restarts. */
  readonly caches = { [CACHE]: { store: 'embedded' } } as const;
  /** There are few keys, so that increments queue and share commits. */
  readonly #counters = ['count-0', 'count-1'].map((key) => new Counter(key));

  constructor(private readonly context: WorkloadContext) {}

  step(app: App, random: Random): Promise<boolean> {
    const counter = random.pick(this.#counters);
    // A critical increment has work to do only if there are copies to revoke.
    if (random.chance(0.4)) return answered(app.client.cache(CACHE).get(counter.key));
    const critical = random.chance(0.1);
    return allAnswered(Array.from({ length: random.int(1, 3) }, () => this.#increment(app, counter, critical)));
  }

  stepRemote({ id, client }: RemoteApp, random: Random): Promise<boolean> {
    const counter = random.pick(this.#counters);
    const edit = { kind: 'increment', key: keyOf(CACHE, counter.key), by: 1 } as const;
    return answered(this.#count(id, counter, async () => (await client.increment(edit)).value));
  }

  finish(apps: readonly App[]): Promise<boolean> {
    return allAnswered(apps.flatMap((app) => this.#counters.map((counter) => this.#checkTotal(app, counter))));
  }

  #increment({ id, client }: App, counter: Counter, critical: boolean): Promise<void> {
    return this.#count(id, counter, () => client.cache(CACHE).increment(counter.key, 1, { critical }));
  }

  async #count(id: string, counter: Counter, increment: () => Promise<number>): Promise<void> {
    const before = counter.highestReturned;
    counter.possible++;
    const sum = await increment().catch((error: unknown) => {
      if (error instanceof TiercacheError && error.code !== 'OUTCOME_UNKNOWN') counter.possible--;
      throw error;
    });
    if (counter.returned.has(sum)) this.#report(counter, `${id} got ${sum}, which another increment had returned`);
    else if (!(sum > before && sum <= counter.possible))
      this.#report(counter, `${id} got ${sum}, which had to be from ${before + 1} to ${counter.possible}`);
    counter.returned.add(sum);
    counter.highestReturned = Math.max(counter.highestReturned, sum);
    this.context.audit.checks.counts++;
  }

  async #checkTotal(app: App, counter: Counter): Promise<void> {
    // On a slow machine, the faults may have let no increment through.
    await this.#increment(app, counter, false);
    const least = counter.highestReturned;
    const total = (await app.client.cache<number>(CACHE).get(counter.key, { critical: true })) ?? 0;
    if (total >= least && total <= counter.possible) return;
    this.#report(counter, `the counter ended at ${total}, but had to be from ${least} to ${counter.possible}`);
  }

  #report({ key }: Counter, explanation: string): void {
    this.context.audit.report({ guarantee: 'G1', key: `${CACHE}/${key}`, explanation });
  }
}
