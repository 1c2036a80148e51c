import type { Child } from '../children/child.ts';
import type { Children } from '../children/children.ts';
import type { Context } from '../context.ts';
import { type Entry, entryOf, type Key, MISSING } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { Read } from '../messages.ts';
import type { Storage } from '../storage.ts';
import type { Bookkeeper } from './bookkeeper.ts';

interface Asker {
  readonly child: Child;
  readonly read: Read;
}

/** The state of a key that is being loaded or committed. */
class Traffic {
  /** The askers of the load in flight. */
  loading: Asker[] | undefined;
  /** Askers for the commit's value, or for the next load. */
  waiting: Asker[] = [];
  /** A commit is in flight, or next in turn. */
  paused = false;
  onIdle: (() => void) | undefined;
}

/**
 * Answers the database's reads from its stores. A key's loads and commits take turns, so that a load never sees a
 * value that the holders have not been sent, and never brings back one that they have seen replaced.
 */
export class Reads {
  private readonly traffic = new Map<Key, Traffic>();
  /** The keys of CritWrites that have sent their revokes. They are read as ever, but not to be kept (R5). */
  readonly revoked = new Set<Key>();
  private askers = 0;

  constructor(
    private readonly context: Context,
    private readonly storage: Storage,
    private readonly bookkeeper: Bookkeeper,
    private readonly children: Children,
  ) {}

  get size(): number {
    return this.traffic.size;
  }

  onRead(child: Child, read: Read): void {
    const { bounds, counters, self } = this.context;
    if (this.askers >= bounds.requests) {
      counters.overloads++;
      this.children.answerRead(child, read, failure('OVERLOADED', `${self.id} has too many reads waiting`));
      return;
    }
    this.askers++;
    const traffic = this.trafficOf(read.key);
    if (traffic.loading && !traffic.paused && !read.critical) {
      traffic.loading.push({ child, read });
    } else {
      traffic.waiting.push({ child, read });
      this.advance(read.key, traffic);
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
    traffic.paused = false;
    if (committed) this.answer(key, traffic.waiting.splice(0), committed);
    this.advance(key, traffic);
  }

  private trafficOf(key: Key): Traffic {
    let traffic = this.traffic.get(key);
    if (!traffic) {
      traffic = new Traffic();
      this.traffic.set(key, traffic);
    }
    return traffic;
  }

  private advance(key: Key, traffic: Traffic): void {
    if (traffic.loading || traffic.paused) return;
    if (traffic.waiting.length > 0) this.load(key, traffic);
    else this.traffic.delete(key);
  }

  private load(key: Key, traffic: Traffic): void {
    const askers = traffic.waiting;
    traffic.loading = askers;
    traffic.waiting = [];
    this.context.counters.loads++;
    const { version } = this.bookkeeper;
    this.storage.load(key, (error, entry) => {
      const { onIdle } = traffic;
      traffic.loading = traffic.onIdle = undefined;
      if (error) this.fail(askers, error);
      else this.answer(key, askers, entry ?? entryOf(MISSING, version));
      if (onIdle) onIdle();
      else this.advance(key, traffic);
    });
  }

  private answer(key: Key, askers: readonly Asker[], entry: Entry): void {
    const { counters } = this.context;
    const keep = !this.revoked.has(key);
    this.askers -= askers.length;
    counters.reads += askers.length;
    if (!keep) counters.lockedReads += askers.length;
    for (const { child, read } of askers) {
      this.children.answerRead(child, read, { type: 'answer', entry, source: 'database', keep });
    }
  }

  private fail(askers: readonly Asker[], error: Failure): void {
    this.askers -= askers.length;
    this.context.counters.storeFailures++;
    this.context.host.report({ type: 'store-failed', message: error.message });
    for (const { child, read } of askers) this.children.answerRead(child, read, error);
  }
}
