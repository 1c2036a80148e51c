/**
 * Checks removals that revoke whole caches (R24): the invalidation of a very large group, and `clear`.
 *
 * One app fills a cache, gives the others time to take copies, removes the entries, and then writes one key again. A
 * read that starts after the removal was acknowledged may not return a removed entry (G3), and the later write must
 * survive (G1). Each value is a generation number. Only that one app writes, so its writes are applied in order even
 * when their outcome is unknown (G5), and the generation of a key only rises.
 */
import { DEFAULT_BOUNDS } from '@tiercache/core';
import type { Random } from '../../random.ts';
import { allAnswered, answered } from '../audit.ts';
import type { App, ChaosWorkload, WorkloadContext } from './workload.ts';

const DEPENDENTS = DEFAULT_BOUNDS.bulkKeys + 100;
const CLEARED_ENTRIES = 600;
/** Readers keep to this many keys, spread over the cache, so that those keys have copies. */
const SAMPLES = 6;
const SURVIVOR = '0';
/** A memory cache that nothing removes from, so an entry is missing only if the database has restarted. */
const WITNESSES = 'bulk-witnesses';

class Target {
  /** The generation that fills the cache and awaits its removal. */
  filled: number | undefined;
  /** Entries up to this generation are known to have been removed. */
  removed = 0;
  /** The generation of the entry that was written after the removal, until the next fill starts. */
  survivor: number | undefined;
  readonly size: number;
  readonly samples: readonly string[];

  constructor(
    readonly cache: string,
    readonly store: 'embedded' | 'memory',
    readonly removal: 'invalidate' | 'clear',
  ) {
    this.size = removal === 'clear' ? CLEARED_ENTRIES : DEPENDENTS;
    this.samples = Array.from({ length: SAMPLES }, (_, i) => String(Math.floor((i * (this.size - 1)) / (SAMPLES - 1))));
  }

  /** Each generation has its own group, so that a late invalidation cannot remove a later generation. */
  groupOf(generation: number): string {
    return `${this.cache}-${generation}`;
  }

  tagsOf(generation: number): { dependsOn?: string[] } {
    return this.removal === 'clear' ? {} : { dependsOn: [this.groupOf(generation)] };
  }
}

export class BulkRemovalWorkload implements ChaosWorkload {
  readonly weight = 4;
  readonly #targets = [
    new Target('bulk', 'embedded', 'invalidate'),
    new Target('memory-cleared', 'memory', 'clear'),
    new Target('memory-bulk', 'memory', 'invalidate'),
    new Target('cleared', 'embedded', 'clear'),
  ];
  readonly caches = {
    ...Object.fromEntries(this.#targets.map(({ cache, store }) => [cache, { store }])),
    [WITNESSES]: { store: 'memory' },
  } as const;
  #writer: App | undefined;
  #generation = 0;
  #turn = 0;
  /** The writer rests until this time, so that the large writes leave the processor to the other workloads. */
  #restsUntil = 0;

  constructor(private readonly context: WorkloadContext) {}

  async step(app: App, random: Random): Promise<boolean> {
    this.#writer ??= app;
    const current = this.#targets[this.#turn % this.#targets.length];
    if (!current || app !== this.#writer || performance.now() < this.#restsUntil) {
      const target = current && random.chance(0.5) ? current : random.pick(this.#targets);
      return answered(this.#read(app, target, random.pick(target.samples)));
    }
    this.#restsUntil = Infinity;
    const { filled } = current;
    const done = await answered(filled === undefined ? this.#fill(app, current) : this.#remove(app, current, filled));
    if (filled !== undefined) this.#turn++;
    this.#restsUntil = performance.now() + this.context.leaseMs / 2;
    return done;
  }

  /** Runs one whole round on each cache, since the faults may have let none through. */
  async finish(apps: readonly App[]): Promise<boolean> {
    const writer = this.#writer ?? apps[0];
    if (!writer) return true;
    for (const target of this.#targets) {
      const readAll = () =>
        allAnswered(apps.flatMap((app) => target.samples.map((key) => this.#read(app, target, key))));
      const done =
        (await answered(this.#fill(writer, target))) &&
        (await readAll()) &&
        target.filled !== undefined &&
        (await answered(this.#remove(writer, target, target.filled))) &&
        (await readAll());
      if (!done) return false;
    }
    return true;
  }

  async #fill({ client }: App, target: Target): Promise<void> {
    const generation = ++this.#generation;
    target.survivor = undefined;
    const entries = Array.from({ length: target.size }, (_, i) => [String(i), generation] as const);
    await client.cache(target.cache).setMany(entries, target.tagsOf(generation));
    target.filled = generation;
  }

  async #remove({ client }: App, target: Target, filled: number): Promise<void> {
    const cache = client.cache(target.cache);
    target.filled = undefined;
    await (target.removal === 'clear' ? cache.clear() : client.invalidate(target.groupOf(filled)));
    target.removed = filled;
    this.context.audit.checks[target.removal === 'clear' ? 'clears' : 'bulk removals']++;

    const generation = ++this.#generation;
    if (target.store === 'memory') await client.cache(WITNESSES).set(target.cache, generation);
    // The survivor depends on the group that was just invalidated, whose removal must not reach a later entry.
    await cache.set(SURVIVOR, generation, { ...target.tagsOf(filled), critical: true });
    target.survivor = generation;
  }

  async #read(app: App, target: Target, key: string): Promise<void> {
    const { removed, survivor } = target;
    const { audit } = this.context;
    const generation = await app.client.cache<number>(target.cache).get(key);
    if (generation !== undefined && generation <= removed) {
      const explanation = `${app.id} read generation ${generation}, after ${target.removal} had removed generation ${removed}`;
      audit.report({ guarantee: 'G3', key: `${target.cache}/${key}`, explanation });
    }
    if (key !== SURVIVOR || survivor === undefined || survivor !== target.survivor || generation === survivor) return;
    if (target.store === 'memory') {
      const witness = await app.client.cache(WITNESSES).get(target.cache, { critical: true });
      if (witness !== survivor) return;
    }
    const explanation = `${app.id} did not find generation ${survivor}, which was written after the ${target.removal}`;
    audit.report({ guarantee: 'G1', key: `${target.cache}/${key}`, explanation });
  }
}
