import type { Context } from '../context.ts';
import { cacheOf, type Entry, isExpired, type Key, sameEntry } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { Update } from '../messages.ts';
import type { ReadOutcome } from '../outcomes.ts';
import type { Upstream } from '../parent/upstream.ts';
import { DEFAULT_TIMEOUT_MS } from '../settings.ts';
import type { Fetches } from './fetches.ts';

export interface KeyChange {
  readonly type: 'change';
  readonly entry: Entry;
  /** Whether changes may have been missed since the previous event. */
  readonly gap: boolean;
}

export type WatchListener = (event: KeyChange | Failure) => void;

class KeyWatch {
  readonly listeners = new Set<WatchListener>();
  /** Listeners that wait for their first event. */
  readonly newListeners = new Set<WatchListener>();
  last: Entry | undefined;
  /** Whether the parent has listed this node as a holder ever since `last`, so that no update was missed. */
  continuous = false;
  reading = false;
  readAt = -Infinity;
}

/**
 * Reports every change of a key to local listeners.
 *
 * A node that watches a key stays its holder, so the parent pushes each update to it in order (R3). A reset or an
 * invalidation interrupts that stream (R8). The node then reads the key again, and reports a gap unless the version
 * shows that nothing was missed.
 */
export class Watches {
  private readonly table = new Map<Key, KeyWatch>();

  constructor(
    private readonly context: Context,
    private readonly fetches: Fetches,
    private readonly upstream: Upstream,
    private readonly onUnwatched: (key: Key) => void,
  ) {}

  get size(): number {
    return this.table.size;
  }

  has(key: Key): boolean {
    return this.table.size > 0 && this.table.has(key);
  }

  keys(): Iterable<Key> {
    return this.table.keys();
  }

  /** The listener's first event is the key's current state. A failure is its last event. */
  add(key: Key, listener: WatchListener): void {
    const watch = this.table.get(key) ?? new KeyWatch();
    this.table.set(key, watch);
    watch.newListeners.add(listener);
    this.read(key, watch);
  }

  remove(key: Key, listener: WatchListener): void {
    const watch = this.table.get(key);
    watch?.listeners.delete(listener);
    watch?.newListeners.delete(listener);
    if (!watch || watch.listeners.size + watch.newListeners.size > 0) return;
    this.table.delete(key);
    this.onUnwatched(key);
  }

  onUpdate({ key, entry, earlier }: Update): void {
    const watch = this.table.get(key);
    if (watch?.continuous) for (const each of [...earlier, entry]) this.emit(watch, each, false);
  }

  onInvalidate(key: Key): void {
    const watch = this.table.get(key);
    if (watch) watch.continuous = false;
  }

  onDiscard(caches: readonly string[]): void {
    for (const [key, watch] of this.table) if (caches.includes(cacheOf(key))) watch.continuous = false;
  }

  onReset(): void {
    for (const watch of this.table.values()) watch.continuous = false;
  }

  tick(now: number): void {
    if (this.table.size === 0 || !this.upstream.attached) return;
    const time = this.upstream.clusterTime(now);
    for (const [key, watch] of this.table) {
      const settled = watch.continuous && watch.newListeners.size === 0 && watch.last && !isExpired(watch.last, time);
      if (!settled && now >= watch.readAt) this.read(key, watch);
    }
  }

  private read(key: Key, watch: KeyWatch): void {
    if (watch.reading) return;
    watch.reading = true;
    const { host } = this.context;
    this.fetches.miss({
      key,
      critical: false,
      minVersion: 0,
      deadline: host.now() + DEFAULT_TIMEOUT_MS,
      done: (outcome) => {
        watch.reading = false;
        // Without jitter, many watches would retry at the same moment and overload a busy parent each time.
        const jitter = outcome.type === 'failure' ? host.random() : 0;
        watch.readAt = host.now() + this.upstream.settings.heartbeatMs * (0.5 + jitter);
        this.onRead(key, watch, outcome);
      },
    });
  }

  private onRead(key: Key, watch: KeyWatch, outcome: ReadOutcome): void {
    if (outcome.type === 'failure') {
      if (outcome.code !== 'UNKNOWN_CACHE') return;
      for (const listener of [...watch.listeners, ...watch.newListeners]) {
        this.remove(key, listener);
        listener(outcome);
      }
      return;
    }
    const { keep } = outcome;
    const { last, continuous } = watch;
    // A missing key carries the version at which it was looked up, which may be lower than one already reported.
    const repeats = last !== undefined && sameEntry(last, outcome.entry);
    const entry = repeats && last.version > outcome.entry.version ? last : outcome.entry;
    // A key that is still missing may have been written and deleted in between, unless the version has not moved.
    const mayHaveMissedChange = !continuous && keep && entry.kind === 'missing' && entry.version !== last?.version;
    if (!repeats || mayHaveMissedChange) this.emit(watch, entry, !continuous);
    watch.continuous ||= keep;
    for (const listener of watch.newListeners) {
      watch.listeners.add(listener);
      listener({ type: 'change', entry: watch.last ?? entry, gap: false });
    }
    watch.newListeners.clear();
  }

  private emit(watch: KeyWatch, entry: Entry, gap: boolean): void {
    watch.last = entry;
    for (const listener of watch.listeners) listener({ type: 'change', entry, gap });
  }
}
