import { ChurnMap } from '../churn-map.ts';
import type { Context } from '../context.ts';
import { type Entry, type Key, sameEntry } from '../entry.ts';
import { failure } from '../errors.ts';
import type { ReadOutcome } from '../outcomes.ts';
import { type Question, ReadTicket } from '../parent/tickets.ts';
import type { Upstream } from '../parent/upstream.ts';
import { DEFAULT_TIMEOUT_MS } from '../settings.ts';
import type { Copies } from './copies.ts';
import type { NamedCopy } from './name-index.ts';

export interface Reader extends Question {
  done(outcome: ReadOutcome): void;
}

/**
 * Answers reads from the copies, and shares one fetch among the misses of a key (R6).
 *
 * A reader who arrives after the fetch was sent is not given its reply, because of this schedule:
 * 1. The database answers the fetch with the old value, not to be kept, while a CritWrite holds the key.
 * 2. The CritWrite commits, and its value is seen elsewhere. No update is sent here: this node is no holder.
 * 3. The late reader arrives, and then the reply.
 */
export class Fetches {
  /** For each key with a fetch in flight, the readers who came too late for it, if any. */
  private readonly late = new ChurnMap<Key, Reader[] | null>();
  private readers = 0;

  constructor(
    private readonly context: Context,
    private readonly copies: Copies,
    private readonly uplink: Upstream,
    private readonly submit: (ticket: ReadTicket) => void,
    private readonly isWatched: (key: Key) => boolean,
  ) {}

  get size(): number {
    return this.late.size;
  }

  has(key: Key): boolean {
    return this.late.has(key);
  }

  /** The entry of a copy that may be served at `now` (R2). */
  hit(key: Key, minVersion: number, now: number): Entry | undefined {
    const entry = now < this.uplink.leaseEnd ? this.copies.use(key, minVersion) : undefined;
    if (entry !== undefined) this.context.counters.hits++;
    return entry;
  }

  hitNamed(cache: string, name: string, now: number): NamedCopy | undefined {
    const named = now < this.uplink.leaseEnd ? this.copies.useNamed(cache, name) : undefined;
    if (named !== undefined) this.context.counters.hits++;
    return named;
  }

  /** For a read that `hit` did not answer. */
  miss(reader: Reader): void {
    const { bounds, counters, self } = this.context;
    if (this.readers >= bounds.requests) {
      counters.overloads++;
      reader.done(failure('OVERLOADED', `${self.id} has too many reads waiting`));
      return;
    }
    this.readers++;
    const late = this.late.get(reader.key);
    if (late === undefined) {
      this.fetch(reader, [reader]);
      return;
    }
    counters.lateReads++;
    if (late) late.push(reader);
    else this.late.set(reader.key, [reader]);
  }

  /** Fetches a key whose copy is suspect, with no reader waiting. */
  revalidate(key: Key, done: () => void): void {
    const deadline = this.context.host.now() + DEFAULT_TIMEOUT_MS;
    this.fetch({ key, critical: false, minVersion: 0, deadline }, [], done);
  }

  private fetch(question: Question, readers: readonly Reader[], done?: () => void): void {
    const { key } = question;
    const { counters } = this.context;
    this.late.set(key, null);
    counters.misses += readers.length;
    counters.fetches++;

    const suspect = this.copies.suspect(key);
    const offered = suspect?.kind === 'missing' ? undefined : suspect;
    const ticket = new ReadTicket(question, offered, this.isWatched(key) || undefined, (outcome) => {
      const late = this.late.get(key);
      this.late.delete(key);
      if (outcome.type === 'answer') {
        if (suspect) counters[sameEntry(suspect, outcome.entry) ? 'copiesConfirmed' : 'copiesCorrected']++;
        if (outcome.keep) this.copies.install(key, outcome.entry);
        else if (this.copies.suspect(key)) this.copies.drop(key);
      }
      for (const reader of readers) this.finish(reader, outcome);
      if (late) this.readAgain(key, late);
      done?.();
    });
    this.submit(ticket);
  }

  private readAgain(key: Key, late: readonly Reader[]): void {
    const { host, self } = this.context;
    const now = host.now();
    const question = { key, critical: false, minVersion: 0, deadline: now };
    const missed: Reader[] = [];
    for (const reader of late) {
      const entry = reader.critical ? undefined : this.hit(key, reader.minVersion, now);
      if (entry) {
        this.finish(reader, { type: 'answer', entry, source: self.role, keep: true });
      } else if (now >= reader.deadline) {
        this.finish(reader, this.uplink.outage());
      } else {
        missed.push(reader);
        question.critical ||= reader.critical;
        question.minVersion = Math.max(question.minVersion, reader.minVersion);
        question.deadline = Math.max(question.deadline, reader.deadline);
      }
    }
    if (missed.length > 0) this.fetch(question, missed);
  }

  private finish(reader: Reader, outcome: ReadOutcome): void {
    this.readers--;
    reader.done(outcome);
  }
}
