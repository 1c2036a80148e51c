import {
  type CacheRules,
  type Check,
  type Commit,
  cacheOf,
  type DropListener,
  type Entry,
  type Failure,
  type Feed,
  type FeedListener,
  failure,
  type Key,
  type Rewritten,
  type StoreLoadContext,
  type Value,
} from '@tiercache/core';
import type { Process } from './process.ts';
import type { Scheduler } from './scheduler.ts';
import { Stream, type StreamWeather } from './stream.ts';
import type { Row, Tables } from './tables.ts';

/** A cache of a table whose changes are streamed. Its keys mean the same in either case. */
export const FOLLOWED: CacheRules = {
  store: 'sql',
  durable: true,
  readThrough: true,
  canonicalKey: (name) => name.toLowerCase(),
};

/** A cache of a table that changes unseen. */
export function unfollowed(ttlMs: number): CacheRules {
  return { ...FOLLOWED, ttlMs, maxTtlMs: ttlMs };
}

/** As a column's default does, the tables fill in each `?` of a value that they are given. */
export function withDefaults(data: string): string {
  return data.replaceAll('?', 'default');
}

/** The entry that stands for a row. Unless it is `trusted`, the row may have changed unannounced. */
interface Memo {
  readonly entry: Entry;
  readonly xid: number;
  trusted: boolean;
}

/** A load or a commit under way. */
interface Flight {
  readonly key: Key;
  trusted: boolean;
}

/** Takes a look at the tables, and later runs what that returned in the database node. */
type Query = (look: () => () => void, fail: (error: Failure) => void) => void;

/** One database node's store before the tables. It does the least that `Storage` and `Feed` ask, and leaves the rest to the core. */
export class FollowedStore implements Feed {
  readonly name = 'sql';
  onDrop: DropListener = () => {};
  private listener: FeedListener | undefined;
  private readonly stream: Stream;
  private readonly memos = new Map<Key, Memo>();
  private readonly flights = new Set<Flight>();
  /** Announced, and perhaps not yet visible. */
  private unsettled: Row[] = [];

  constructor(
    readonly caches: readonly string[],
    private readonly scheduler: Scheduler,
    private readonly process: Process,
    private readonly tables: Tables,
    weather: StreamWeather,
  ) {
    this.stream = new Stream(scheduler, process, tables, weather, {
      onChange: (row) => this.onChange(row),
      onVisible: (sees) => {
        const settled = this.unsettled.filter(sees);
        this.unsettled = this.unsettled.filter((row) => !sees(row));
        for (const { key } of settled) this.listener?.onWrite(cacheOf(key), key);
      },
      onGap: () => {
        for (const each of [...this.memos.values(), ...this.flights]) each.trusted = false;
        this.listener?.onGap();
      },
    });
  }

  catchUp(done: (error: Failure | undefined) => void): void {
    this.stream.catchUp(done);
  }

  listen(listener: FeedListener): void {
    this.listener = listener;
  }

  keys(): Key[] {
    return [...this.memos.keys()];
  }

  load(
    key: Key,
    context: StoreLoadContext,
    query: Query,
    done: (error: Failure | undefined, entry?: Entry) => void,
  ): void {
    const memo = this.live(key, context.now);
    if (memo?.trusted && !context.critical) {
      this.scheduler.after(0, () => this.process.deliver(() => done(undefined, memo.entry)));
      return;
    }
    const flight = this.takeOff(key);
    const land = (error: Failure | undefined, entry?: Entry) => {
      this.flights.delete(flight);
      done(error, entry);
    };
    query(() => {
      const row = this.tables.select(key);
      return () => {
        let entry = this.memos.get(key) === memo && memo?.xid === row.xid ? memo.entry : undefined;
        if (row.kind === 'missing') {
          if (this.memos.has(key)) this.forget(key);
          return land(undefined);
        }
        const stamp = entry ?? context.assignVersion();
        if (!stamp) return land(failure('STORE_FAILED', 'the database has no version to give'));
        entry ??= { kind: row.kind, data: row.data, ...stamp };
        this.memos.set(key, { entry, xid: row.xid, trusted: flight.trusted });
        land(undefined, entry);
      };
    }, land);
  }

  /** `commit` runs at the tables, if at all, and `end` in the database node. */
  begin({ changes, removals, checks = [], now }: Commit) {
    const flights = changes.map(({ key }) => this.takeOff(key));
    const conditions = changes.flatMap(({ key, ifVersion: version }) =>
      version === undefined ? [] : { key, version },
    );
    const tests = [...checks, ...conditions].map((check) => this.testOf(check, now));
    const rows = new Map<Key, Row>();
    return {
      commit: (): Failure | undefined => {
        if (!tests.every((holds) => holds())) return failure('CONFLICT', 'a row has changed');
        for (const { key, kind, data } of changes)
          rows.set(key, this.tables.commit(key, { kind, data: withDefaults(data) }, this));
        for (const row of rows.values()) this.tables.reveal(row);
        return undefined;
      },
      end: (error: Failure | undefined): Rewritten => {
        const rewritten = new Map<Key, Value>();
        for (const flight of flights) this.flights.delete(flight);
        if (error && error.code !== 'OUTCOME_UNKNOWN') return rewritten;
        for (const key of removals) this.memos.delete(key);
        for (const [index, { key, data, version, expiresAt }] of changes.entries()) {
          const row = rows.get(key);
          this.memos.delete(key);
          if (error || !row || row.kind === 'missing') continue;
          const entry = { kind: row.kind, data: row.data, version, expiresAt };
          this.memos.set(key, { entry, xid: row.xid, trusted: flights[index]?.trusted === true });
          if (row.data !== data) rewritten.set(key, { kind: row.kind, data: row.data });
        }
        return rewritten;
      },
    };
  }

  private testOf({ key, version }: Check, now: number): () => boolean {
    const memo = this.live(key, now);
    if (version === 0) return () => this.tables.lock(key).kind === 'missing';
    return () => memo?.entry.version === version && this.tables.lock(key).xid === memo.xid;
  }

  private live(key: Key, now: number): Memo | undefined {
    const memo = this.memos.get(key);
    return memo && now < (memo.entry.expiresAt ?? Infinity) ? memo : undefined;
  }

  private takeOff(key: Key): Flight {
    const flight = { key, trusted: this.stream.following || !this.caches.includes(cacheOf(key)) };
    this.flights.add(flight);
    if (this.unsettled.some((row) => row.key === key)) this.forget(key);
    return flight;
  }

  private onChange(row: Row): void {
    if (row.writer === this || !this.caches.includes(cacheOf(row.key))) return;
    this.unsettled.push(row);
    this.forget(row.key);
  }

  private forget(key: Key): void {
    const version = this.memos.get(key)?.entry.version ?? 0;
    this.memos.delete(key);
    for (const flight of this.flights) if (flight.key === key) flight.trusted = false;
    this.onDrop(key, version);
  }
}
