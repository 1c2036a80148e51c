/**
 * Checks loaded values that are derived from a source. No such value may be older than its source was when the call
 * started (G3).
 */
import { setTimeout as delay } from 'node:timers/promises';
import type { Random } from '../../random.ts';
import { allAnswered, answered, HighestSeen } from '../audit.ts';
import type { App, ChaosWorkload, WorkloadContext } from './workload.ts';

/**
 * Each source is a group, and has a revision that only rises. A `row` is a key, whose revision is the version of its
 * last CritWrite. A `feed` is a counter outside the cluster, whose changes `invalidate` announces.
 */
const SOURCES = ['row-0', 'row-1', 'feed-0', 'feed-1'];
const DERIVED_INDEXES = [0, 1, 2];
/** Derived values are kept in both kinds of store, since only the embedded one keeps dependencies through a restart. */
const DERIVED_CACHES = ['views', 'memory-views'];
const MAX_LOADER_MS = 30;

export class LoadWorkload implements ChaosWorkload {
  readonly weight = 6;
  readonly caches = {
    rows: { store: 'embedded' },
    views: { store: 'embedded' },
    'memory-views': { store: 'memory' },
  } as const;
  readonly #revisionsSeen = new HighestSeen();
  #feedRevision = 0;

  constructor(private readonly context: WorkloadContext) {}

  step(app: App, random: Random): Promise<boolean> {
    const source = random.pick(SOURCES);
    if (random.chance(0.08)) return answered(this.#change(app, source));
    const cache = random.pick(DERIVED_CACHES);
    const key = `${source}-view-${random.pick(DERIVED_INDEXES)}`;
    if (random.chance(0.3)) return answered(this.#peek(app, cache, key, source));
    // A loader fails when it cannot read its row. The other clients that waited for it then get STORE_FAILED.
    return answered(this.#load(app, cache, key, source, random.int(0, MAX_LOADER_MS)), 'STORE_FAILED');
  }

  /** After one more change of each source, no app may find a value that was derived before the change. */
  async finish(apps: readonly App[]): Promise<boolean> {
    const derived = DERIVED_CACHES.flatMap((cache) =>
      SOURCES.flatMap((source) => DERIVED_INDEXES.map((view) => ({ cache, source, key: `${source}-view-${view}` }))),
    );
    for (const app of apps) {
      const done =
        (await allAnswered(SOURCES.map((source) => this.#change(app, source)))) &&
        (await allAnswered(derived.map(({ cache, key, source }) => this.#load(app, cache, key, source, 0))));
      if (!done) return false;
    }
    return true;
  }

  async #change({ client }: App, source: string): Promise<void> {
    if (isRow(source)) {
      const { version } = await client.cache('rows').set(source, 'changed', { critical: true, group: source });
      this.#revisionsSeen.raise(source, version);
    } else {
      const revision = ++this.#feedRevision;
      await client.invalidate(source);
      this.#revisionsSeen.raise(source, revision);
    }
    this.context.audit.checks.invalidations++;
  }

  async #revisionOf({ client }: App, source: string): Promise<number> {
    if (!isRow(source)) return this.#feedRevision;
    const version = (await client.cache('rows').getEntry(source))?.version ?? 0;
    this.#revisionsSeen.raise(source, version);
    return version;
  }

  async #load(app: App, cache: string, key: string, source: string, loaderMs: number): Promise<void> {
    const { checks } = this.context.audit;
    const loader = async () => {
      checks['loader runs']++;
      const revision = await this.#revisionOf(app, source);
      // The delay gives a change of the source time to supersede this result.
      await delay(loaderMs);
      return revision;
    };
    const minRevision = this.#revisionsSeen.of(source);
    const revision = await app.client.cache(cache).getOrLoad(key, loader, { dependsOn: [source], fallback: false });
    checks.loads++;
    this.#checkRevision(app, `${cache}/${key}`, revision, minRevision);
  }

  async #peek(app: App, cache: string, key: string, source: string): Promise<void> {
    const minRevision = this.#revisionsSeen.of(source);
    const revision = await app.client.cache<number>(cache).get(key);
    if (revision !== undefined) this.#checkRevision(app, `${cache}/${key}`, revision, minRevision);
  }

  #checkRevision({ id }: App, key: string, revision: number, minRevision: number): void {
    if (revision >= minRevision) return;
    const explanation = `${id} got a value derived from revision ${revision}, but its source was at ${minRevision} before the call`;
    this.context.audit.report({ guarantee: 'G3', key, explanation });
  }
}

function isRow(source: string): boolean {
  return source.startsWith('row-');
}
