import type { Context } from '../context.ts';
import { DeadlineQueue, type Timed } from '../deadline-queue.ts';
import { cacheOf, type Entry, type Key, sameEntry } from '../entry.ts';
import type { ErrorCode, Failure } from '../errors.ts';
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

/** Reading again would meet these failures again, so they end a watch. The others pass with the outage that caused them. */
const FINAL_CODES: readonly ErrorCode[] = ['INVALID', 'TOO_LARGE', 'UNKNOWN_CACHE', 'UNAUTHENTICATED', 'FORBIDDEN'];

/** The updates of one cache, from one reset or discard to the next. Watches share it, so one step interrupts them all. */
interface UpdateStream {
  isOpen: boolean;
}

class KeyWatch implements Timed {
  readonly listeners = new Set<WatchListener>();
  /** Listeners that wait for their first event. */
  readonly newListeners = new Set<WatchListener>();
  last: Entry | undefined;
  stream: UpdateStream | undefined;
  reading = false;
  /** The earliest time for the next read. */
  readAt = -Infinity;
  /** The queue in which the watch waits, if any. `deadline` is on that queue's clock. */
  queue: DeadlineQueue<KeyWatch> | undefined;
  deadline = 0;
  queueIndex = -1;

  constructor(readonly key: Key) {}

  /** Whether the parent has listed this node as a holder ever since `last`, so that no update was missed. */
  get continuous(): boolean {
    return this.stream?.isOpen ?? false;
  }

  waitIn(queue: DeadlineQueue<KeyWatch> | undefined, deadline = 0): void {
    this.queue?.delete(this);
    this.queue = queue;
    this.deadline = deadline;
    queue?.add(this);
  }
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
  private readonly streams = new Map<string, UpdateStream>();
  /** The watches that must read their key again, by this node's clock. */
  private readonly toRead = new DeadlineQueue<KeyWatch>();
  /** The other watches whose entry will expire, by cluster time. */
  private readonly toExpire = new DeadlineQueue<KeyWatch>();
  /** The pass over the table that finds interrupted watches, and whether another pass must follow. */
  private sweep: Iterator<KeyWatch, undefined> | undefined;
  private needsSweep = false;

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
    const watch = this.table.get(key) ?? new KeyWatch(key);
    this.table.set(key, watch);
    watch.newListeners.add(listener);
    this.read(watch);
  }

  remove(key: Key, listener: WatchListener): void {
    const watch = this.table.get(key);
    watch?.listeners.delete(listener);
    watch?.newListeners.delete(listener);
    if (!watch || watch.listeners.size + watch.newListeners.size > 0) return;
    this.table.delete(key);
    watch.waitIn(undefined);
    this.onUnwatched(key);
  }

  onUpdate({ key, entry, earlier }: Update): void {
    const watch = this.table.size > 0 ? this.table.get(key) : undefined;
    if (!watch?.continuous) return;
    for (const each of [...earlier, entry]) this.emit(watch, each, false);
    this.schedule(watch);
  }

  onInvalidate(key: Key): void {
    const watch = this.table.get(key);
    if (!watch) return;
    watch.stream = undefined;
    this.schedule(watch);
  }

  onDiscard(caches: Iterable<string>): void {
    for (const cache of caches) {
      const stream = this.streams.get(cache);
      if (!stream) continue;
      stream.isOpen = false;
      this.streams.delete(cache);
      this.needsSweep = true;
    }
  }

  onReset(): void {
    this.onDiscard(this.streams.keys());
  }

  /** Handles at most a slice of the watches in each step, and does not visit a watch that has nothing to do. */
  tick(now: number): void {
    if (this.table.size === 0) this.sweep = undefined;
    if (this.table.size === 0 || !this.upstream.attached) return;
    const { sliceKeys } = this.context.bounds;
    this.findInterrupted(5 * sliceKeys);
    const time = this.upstream.clusterTime(now);
    for (let step = 0; step < sliceKeys; step++) {
      const watch = this.toExpire.firstDue(time);
      if (!watch) break;
      watch.waitIn(this.toRead, watch.readAt);
    }
    for (let step = 0; step < sliceKeys; step++) {
      const watch = this.toRead.firstDue(now);
      if (!watch) break;
      this.read(watch);
    }
  }

  private findInterrupted(limit: number): void {
    if (!this.sweep && this.needsSweep) {
      this.sweep = this.table.values();
      this.needsSweep = false;
    }
    for (let step = 0; this.sweep && step < limit; step++) {
      const watch = this.sweep.next().value;
      if (!watch) this.sweep = undefined;
      else if (!watch.continuous) this.schedule(watch);
    }
  }

  /** Puts the watch in the queue that its state calls for. A watch that is reading is scheduled when the read ends. */
  private schedule(watch: KeyWatch): void {
    if (watch.reading || this.table.get(watch.key) !== watch) return;
    const expiresAt = watch.last?.expiresAt;
    if (!watch.continuous || watch.newListeners.size > 0) watch.waitIn(this.toRead, watch.readAt);
    else watch.waitIn(expiresAt === undefined ? undefined : this.toExpire, expiresAt);
  }

  private read(watch: KeyWatch): void {
    if (watch.reading) return;
    watch.reading = true;
    watch.waitIn(undefined);
    const { key } = watch;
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
        this.schedule(watch);
      },
    });
  }

  private onRead(key: Key, watch: KeyWatch, outcome: ReadOutcome): void {
    if (outcome.type === 'failure') {
      if (!FINAL_CODES.includes(outcome.code)) return;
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
    if (keep) watch.stream = this.streamOf(cacheOf(key));
    for (const listener of watch.newListeners) {
      watch.listeners.add(listener);
      listener({ type: 'change', entry: watch.last ?? entry, gap: false });
    }
    watch.newListeners.clear();
  }

  private streamOf(cache: string): UpdateStream {
    const stream = this.streams.get(cache) ?? { isOpen: true };
    this.streams.set(cache, stream);
    return stream;
  }

  private emit(watch: KeyWatch, entry: Entry, gap: boolean): void {
    watch.last = entry;
    for (const listener of watch.listeners) listener({ type: 'change', entry, gap });
  }
}
