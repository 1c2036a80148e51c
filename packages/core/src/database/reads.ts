import type { Children } from '../children/children.ts';
import { ChurnMap } from '../churn-map.ts';
import type { Context } from '../context.ts';
import { cacheOf, type Entry, entryOf, isExpired, type Key, MISSING } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { ReadOutcome } from '../outcomes.ts';
import type { Storage, StoreLoadContext } from '../storage.ts';
import type { Catalog } from './catalog.ts';
import type { Feeds } from './feeds.ts';
import type { VersionAllocator } from './version-allocator.ts';

interface Requester {
  readonly critical: boolean;
  readonly done: (outcome: ReadOutcome) => void;
}

/** The state of a key that is being loaded or committed. */
class KeyActivity {
  /** The askers of the load in flight. */
  loading: Requester[] | undefined;
  /** Askers for the commit's value, or for the next load. */
  waiting: Requester[] = [];
  /** A commit is in flight, or next in turn. */
  paused = false;
  /** The store dropped the key during this load or commit, perhaps after it had taken effect. */
  dropped = false;
  onIdle: (() => void) | undefined;
}

export interface ReadParts {
  readonly storage: Storage;
  readonly catalog: Catalog;
  readonly versions: VersionAllocator;
  readonly children: Children;
  readonly feeds: Feeds;
}

/**
 * Answers the database's reads from its stores. A key's loads and commits take turns, so that a load never sees a
 * value that the holders have not been sent, and never brings back one that they have seen replaced.
 */
export class Reads {
  private readonly activity = new ChurnMap<Key, KeyActivity>();
  /** The keys of CritWrites that have sent their revokes. They are read as ever, but not to be kept (R5). */
  readonly revoked = new Set<Key>();
  private requesters = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: ReadParts,
  ) {}

  get size(): number {
    return this.activity.size;
  }

  /** The keys of these caches of which a copy may be about, or about to be made. */
  keysInUse(caches: readonly string[]): Set<Key> {
    const keys = new Set<Key>();
    for (const source of [this.parts.children.heldKeys(), this.activity.entries().map(([key]) => key)]) {
      for (const key of source) if (caches.includes(cacheOf(key))) keys.add(key);
    }
    return keys;
  }

  read(key: Key, critical: boolean, done: (outcome: ReadOutcome) => void): void {
    const { bounds, counters, self } = this.context;
    if (this.requesters >= bounds.requests) {
      counters.overloads++;
      done(failure('OVERLOADED', `${self.id} has too many reads waiting`));
      return;
    }
    this.requesters++;
    const requester = { critical: critical || !this.parts.feeds.isFreshFor(key), done };
    const activity = this.activityOf(key);
    // A load that the store has disowned may be older than a change that this asker has heard of.
    if (activity.loading && !activity.paused && !activity.dropped && !requester.critical) {
      activity.loading.push(requester);
    } else {
      activity.waiting.push(requester);
      this.advance(key, activity);
    }
  }

  /** Holds back new loads of these keys, and calls `done` once none is in flight: perhaps at once. */
  pause(keys: readonly Key[], done: () => void): void {
    let busy = 1;
    const onIdle = () => {
      if (--busy === 0) done();
    };
    for (const key of keys) {
      const activity = this.activityOf(key);
      activity.paused = true;
      if (!activity.loading) continue;
      activity.onIdle = onIdle;
      busy++;
    }
    onIdle();
  }

  /** Ends a pause. The entry that was committed, if any, answers those who waited. */
  resume(key: Key, committed: Entry | undefined): void {
    const activity = this.activityOf(key);
    activity.paused = activity.dropped = false;
    // A slow commit may outlast the life of its entry (R14).
    if (committed && activity.waiting.length > 0 && !isExpired(committed, this.parts.versions.clusterTime())) {
      // Where others write too, the source may have changed again before a critical asker came (R18).
      const mustLoad = ({ critical }: Requester) => critical && this.parts.catalog.rulesOf(key).readThrough;
      const answered = activity.waiting.filter((requester) => !mustLoad(requester));
      activity.waiting = activity.waiting.filter(mustLoad);
      this.answer(key, answered, committed, true);
    }
    this.advance(key, activity);
  }

  /** No copy of these keys may stay, nor be made from a load or a commit in flight. */
  discard(keys: readonly Key[]): void {
    for (const key of keys) {
      const activity = this.activity.get(key);
      if (activity) activity.dropped = true;
    }
    this.parts.children.invalidate(keys);
  }

  /** Whether the result of the key's load or commit in flight may be cached. */
  mayKeep(key: Key): boolean {
    return this.parts.feeds.isFreshFor(key) && !this.activity.get(key)?.dropped;
  }

  private activityOf(key: Key): KeyActivity {
    let activity = this.activity.get(key);
    if (!activity) {
      activity = new KeyActivity();
      this.activity.set(key, activity);
    }
    return activity;
  }

  /** An asker's `done` may have read or paused the key again, and so replaced `traffic`. */
  private advance(key: Key, activity: KeyActivity): void {
    if (activity.loading || activity.paused) return;
    if (activity.waiting.length > 0) this.load(key, activity);
    else if (this.activity.get(key) === activity) this.activity.delete(key);
  }

  private load(key: Key, activity: KeyActivity): void {
    const { storage, catalog, versions } = this.parts;
    const requesters = activity.waiting;
    const early = requesters.length;
    activity.loading = requesters;
    activity.waiting = [];
    this.context.counters.loads++;
    const context = this.loadContext(key, requesters);
    storage.load(key, context, (error, entry) => {
      const cacheable = this.mayKeep(key);
      const { onIdle } = activity;
      activity.loading = activity.onIdle = undefined;
      activity.dropped = false;
      // A read-through store judges expiry itself. What has expired since is still its source's value, not a miss.
      const alive = entry && (catalog.rulesOf(key).readThrough || !isExpired(entry, versions.clusterTime()));
      // Those who joined the load may have come after its end, and go again (R14).
      if (alive && isExpired(entry, versions.clusterTime()))
        activity.waiting = [...requesters.splice(early), ...activity.waiting];
      if (error) this.fail(requesters, error);
      else this.answer(key, requesters, alive ? entry : this.missing(key, context.now), cacheable);
      if (onIdle) onIdle();
      else this.advance(key, activity);
    });
  }

  private missing(key: Key, since: number): Entry {
    const { catalog, versions } = this.parts;
    const expiresAt = versions.expiryAfter(catalog.rulesOf(key).maxTtlMs, since);
    const entry = entryOf(MISSING, versions.version);
    return expiresAt === undefined ? entry : { ...entry, expiresAt };
  }

  private loadContext(key: Key, requesters: readonly Requester[]): StoreLoadContext {
    const { catalog, versions, children } = this.parts;
    return {
      now: versions.clusterTime(),
      critical: requesters.some(({ critical }) => critical),
      assignVersion: () => {
        const version = versions.takeVersion();
        if (version === undefined) return undefined;
        children.invalidate([key]);
        return { version, expiresAt: versions.expiryAfter(catalog.ttlOf(key)) };
      },
    };
  }

  private answer(key: Key, requesters: readonly Requester[], entry: Entry, cacheable: boolean): void {
    const { counters } = this.context;
    this.requesters -= requesters.length;
    counters.reads += requesters.length;
    for (const { done } of requesters) {
      // Asked anew for each: one of them may be a transaction, which revokes the key as soon as it has its answer.
      const locked = this.revoked.has(key);
      if (locked) counters.lockedReads++;
      done({ type: 'answer', entry, source: 'database', keep: cacheable && !locked });
    }
  }

  private fail(requesters: readonly Requester[], error: Failure): void {
    this.requesters -= requesters.length;
    this.context.reportStoreFailure(error);
    for (const { done } of requesters) done(error);
  }
}
