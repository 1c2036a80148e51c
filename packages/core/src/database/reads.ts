import type { Children } from '../children/children.ts';
import { ChurnMap } from '../churn-map.ts';
import type { Context } from '../context.ts';
import { cacheOf, type Entry, entryOf, isExpired, type Key, MISSING } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { ReadOutcome } from '../outcomes.ts';
import type { LoadContext, Storage } from '../storage.ts';
import type { Bookkeeper } from './bookkeeper.ts';
import type { Catalog } from './catalog.ts';
import type { Feeds } from './feeds.ts';

interface Asker {
  readonly critical: boolean;
  readonly done: (outcome: ReadOutcome) => void;
}

/** The state of a key that is being loaded or committed. */
class Traffic {
  /** The askers of the load in flight. */
  loading: Asker[] | undefined;
  /** Askers for the commit's value, or for the next load. */
  waiting: Asker[] = [];
  /** A commit is in flight, or next in turn. */
  paused = false;
  /** The store dropped the key during this load or commit, perhaps after it had taken effect. */
  dropped = false;
  onIdle: (() => void) | undefined;
}

export interface ReadParts {
  readonly storage: Storage;
  readonly catalog: Catalog;
  readonly bookkeeper: Bookkeeper;
  readonly children: Children;
  readonly feeds: Feeds;
}

/**
 * Answers the database's reads from its stores. A key's loads and commits take turns, so that a load never sees a
 * value that the holders have not been sent, and never brings back one that they have seen replaced.
 */
export class Reads {
  private readonly traffic = new ChurnMap<Key, Traffic>();
  /** The keys of CritWrites that have sent their revokes. They are read as ever, but not to be kept (R5). */
  readonly revoked = new Set<Key>();
  private askers = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: ReadParts,
  ) {}

  get size(): number {
    return this.traffic.size;
  }

  /** The keys of these caches of which a copy may be about, or about to be made. */
  keysInUse(caches: readonly string[]): Set<Key> {
    const keys = new Set<Key>();
    for (const source of [this.parts.children.heldKeys(), this.traffic.entries().map(([key]) => key)]) {
      for (const key of source) if (caches.includes(cacheOf(key))) keys.add(key);
    }
    return keys;
  }

  read(key: Key, critical: boolean, done: (outcome: ReadOutcome) => void): void {
    const { bounds, counters, self } = this.context;
    if (this.askers >= bounds.requests) {
      counters.overloads++;
      done(failure('OVERLOADED', `${self.id} has too many reads waiting`));
      return;
    }
    this.askers++;
    const asker = { critical: critical || !this.parts.feeds.vouchesFor(key), done };
    const traffic = this.trafficOf(key);
    // A load that the store has disowned may be older than a change that this asker has heard of.
    if (traffic.loading && !traffic.paused && !traffic.dropped && !asker.critical) {
      traffic.loading.push(asker);
    } else {
      traffic.waiting.push(asker);
      this.advance(key, traffic);
    }
  }

  /** Holds back new loads of these keys, and calls `done` once none is in flight: perhaps at once. */
  pause(keys: readonly Key[], done: () => void): void {
    let busy = 1;
    const onIdle = () => {
      if (--busy === 0) done();
    };
    for (const key of keys) {
      const traffic = this.trafficOf(key);
      traffic.paused = true;
      if (!traffic.loading) continue;
      traffic.onIdle = onIdle;
      busy++;
    }
    onIdle();
  }

  /** Ends a pause. The entry that was committed, if any, answers those who waited. */
  resume(key: Key, committed: Entry | undefined): void {
    const traffic = this.trafficOf(key);
    traffic.paused = traffic.dropped = false;
    // A slow commit may outlast the life of its entry (R14).
    if (committed && traffic.waiting.length > 0 && !isExpired(committed, this.parts.bookkeeper.clusterTime())) {
      // Where others write too, the source may have changed again before a critical asker came (R18).
      const mustLoad = ({ critical }: Asker) => critical && this.parts.catalog.rulesOf(key).readThrough;
      const answered = traffic.waiting.filter((asker) => !mustLoad(asker));
      traffic.waiting = traffic.waiting.filter(mustLoad);
      this.answer(key, answered, committed, true);
    }
    this.advance(key, traffic);
  }

  /** No copy of these keys may stay, nor be made from a load or a commit in flight. */
  discard(keys: readonly Key[]): void {
    for (const key of keys) {
      const traffic = this.traffic.get(key);
      if (traffic) traffic.dropped = true;
    }
    this.parts.children.invalidate(keys);
  }

  /** Whether the result of the key's load or commit in flight may be cached. */
  mayKeep(key: Key): boolean {
    return this.parts.feeds.vouchesFor(key) && !this.traffic.get(key)?.dropped;
  }

  private trafficOf(key: Key): Traffic {
    let traffic = this.traffic.get(key);
    if (!traffic) {
      traffic = new Traffic();
      this.traffic.set(key, traffic);
    }
    return traffic;
  }

  /** An asker's `done` may have read or paused the key again, and so replaced `traffic`. */
  private advance(key: Key, traffic: Traffic): void {
    if (traffic.loading || traffic.paused) return;
    if (traffic.waiting.length > 0) this.load(key, traffic);
    else if (this.traffic.get(key) === traffic) this.traffic.delete(key);
  }

  private load(key: Key, traffic: Traffic): void {
    const { storage, catalog, bookkeeper } = this.parts;
    const askers = traffic.waiting;
    const early = askers.length;
    traffic.loading = askers;
    traffic.waiting = [];
    this.context.counters.loads++;
    const context = this.loadContext(key, askers);
    storage.load(key, context, (error, entry) => {
      const lasting = this.mayKeep(key);
      const { onIdle } = traffic;
      traffic.loading = traffic.onIdle = undefined;
      traffic.dropped = false;
      // A read-through store judges expiry itself. What has expired since is still its source's value, not a miss.
      const alive = entry && (catalog.rulesOf(key).readThrough || !isExpired(entry, bookkeeper.clusterTime()));
      // Those who joined the load may have come after its end, and go again (R14).
      if (alive && isExpired(entry, bookkeeper.clusterTime()))
        traffic.waiting = [...askers.splice(early), ...traffic.waiting];
      if (error) this.fail(askers, error);
      else this.answer(key, askers, alive ? entry : this.missing(key, context.now), lasting);
      if (onIdle) onIdle();
      else this.advance(key, traffic);
    });
  }

  private missing(key: Key, since: number): Entry {
    const { catalog, bookkeeper } = this.parts;
    const expiresAt = bookkeeper.expiryAfter(catalog.rulesOf(key).maxTtlMs, since);
    const entry = entryOf(MISSING, bookkeeper.version);
    return expiresAt === undefined ? entry : { ...entry, expiresAt };
  }

  private loadContext(key: Key, askers: readonly Asker[]): LoadContext {
    const { catalog, bookkeeper, children } = this.parts;
    return {
      now: bookkeeper.clusterTime(),
      critical: askers.some(({ critical }) => critical),
      stamp: () => {
        const version = bookkeeper.takeVersion();
        if (version === undefined) return undefined;
        children.invalidate([key]);
        return { version, expiresAt: bookkeeper.expiryAfter(catalog.ttlOf(key)) };
      },
    };
  }

  private answer(key: Key, askers: readonly Asker[], entry: Entry, lasting: boolean): void {
    const { counters } = this.context;
    this.askers -= askers.length;
    counters.reads += askers.length;
    for (const { done } of askers) {
      // Asked anew for each: one of them may be a transaction, which revokes the key as soon as it has its answer.
      const locked = this.revoked.has(key);
      if (locked) counters.lockedReads++;
      done({ type: 'answer', entry, source: 'database', keep: lasting && !locked });
    }
  }

  private fail(askers: readonly Asker[], error: Failure): void {
    this.askers -= askers.length;
    this.context.reportStoreFailure(error);
    for (const { done } of askers) done(error);
  }
}
