import type { CacheNode } from '../cache/cache-node.ts';
import type { ServedCopy } from '../cache/copies.ts';
import type { KeyChange, WatchListener } from '../cache/watches.ts';
import { type Check, cacheOf, type Entry, type Key, type Mutation, nameOf, type Role } from '../entry.ts';
import type { Host } from '../host.ts';
import { checkKey } from '../limits.ts';
import {
  type Call,
  Calls,
  type Cancellable,
  CLOSED,
  type Done,
  finished,
  isOutage,
  type SessionCallOptions,
} from './calls.ts';
import {
  type KeyPresent,
  type LoadLease,
  type LoadLeaseOptions,
  type PreparedWrite,
  type ReservationOptions,
  SessionReservations,
} from './reservations.ts';
import { type WriteAck, WriteSequencer } from './write-sequencer.ts';

export interface SessionReadOptions extends SessionCallOptions {
  readonly critical?: boolean | undefined;
  readonly minVersion?: number | undefined;
  /** When no current value can be had, take this node's own copy, flagged (G6). */
  readonly staleIfError?: boolean | undefined;
}

export interface SessionWriteOptions extends SessionCallOptions {
  readonly critical?: boolean | undefined;
  readonly noWait?: boolean | undefined;
  readonly isRestore?: boolean | undefined;
}

export interface ReadResult {
  readonly type: 'found';
  readonly entry: Entry;
  /** The tier that answered. */
  readonly source: Role;
  readonly stale: boolean;
  /** The L1 that it came through, where the route does not tell. */
  readonly via?: string | undefined;
}

const CRITICAL = { critical: true, noWait: false, mutations: [] };

/**
 * One caller's operations on a node. Each `done` runs exactly once, perhaps before the call returns. Neither it nor a
 * watch's listener may call into the core.
 */
export class Session {
  private readonly calls: Calls;
  private readonly sequencer: WriteSequencer;
  private readonly reservations: SessionReservations;
  private readonly watched = new Map<WatchListener, Key>();

  constructor(
    private readonly node: CacheNode,
    /** Never used by another session, past or future. */
    clientId: string,
    private readonly host: Host,
  ) {
    this.calls = new Calls(node, host);
    this.sequencer = new WriteSequencer(node, this.calls, clientId);
    this.reservations = new SessionReservations(node, this.calls, this.sequencer, host);
  }

  get pending(): number {
    return this.calls.size;
  }

  read(key: Key, options: SessionReadOptions, done: Done<ReadResult>): Cancellable {
    const entry = options.critical
      ? undefined
      : this.hit(cacheOf(key), nameOf(key), options.minVersion ?? 0, this.host.now())?.entry;
    if (!entry) return this.fetch(key, options, done);
    return finished(done, { type: 'found', entry, source: this.node.context.self.role, stale: false });
  }

  /** The first half of `read`. The caller has read `now` from the host's clock since the read began. */
  hit(cache: string, name: string, minVersion: number, now: number): ServedCopy | undefined {
    return this.calls.closed ? undefined : this.node.hit(cache, name, minVersion, now);
  }

  /** The second half, for a read that `hit` did not answer. */
  fetch(key: Key, options: SessionReadOptions, done: Done<ReadResult>): Cancellable {
    const problem = this.calls.closed ? CLOSED : checkKey(key);
    if (problem) return finished(done, problem);

    const { critical = false, minVersion = 0 } = options;
    const call = this.calls.begin(options, done);
    if (options.staleIfError) this.allowStale(call, key, minVersion);
    if (this.calls.giveUpIfCutOff(call)) return call;
    this.node.miss({
      key,
      critical,
      minVersion,
      deadline: call.deadline,
      done: (outcome) =>
        outcome.type === 'failure'
          ? call.giveUp(outcome)
          : call.finish({
              type: 'found',
              entry: outcome.entry,
              source: outcome.source,
              stale: false,
              via: outcome.via,
            }),
    });
    return call;
  }

  write(mutations: readonly Mutation[], options: SessionWriteOptions, done: Done<WriteAck>): Cancellable {
    const { critical = false, noWait = false } = options;
    return this.sequencer.write(
      { critical, noWait, mutations, isRestore: options.isRestore || undefined },
      options,
      done,
    );
  }

  /** Applies the mutations as one critical write, if every check holds (R17). */
  transact(
    mutations: readonly Mutation[],
    checks: readonly Check[],
    options: SessionCallOptions,
    done: Done<WriteAck>,
  ): Cancellable {
    return this.sequencer.write({ ...CRITICAL, mutations, transaction: { checks } }, options, done);
  }

  /** As `transact`, but stops short of the commit. Never ends in `OUTCOME_UNKNOWN`. */
  prepare(
    mutations: readonly Mutation[],
    checks: readonly Check[],
    options: ReservationOptions,
    done: Done<PreparedWrite>,
  ): Cancellable {
    return this.reservations.prepare(mutations, checks, options, done);
  }

  invalidate(group: string, options: SessionCallOptions, done: Done<WriteAck>): Cancellable {
    return this.sequencer.write({ ...CRITICAL, invalidates: group }, options, done);
  }

  clear(cache: string, options: SessionCallOptions, done: Done<WriteAck>): Cancellable {
    return this.sequencer.write({ ...CRITICAL, clears: cache }, options, done);
  }

  /** Waits for the right to load a missing key, or for the key to have a value (R16). */
  requestLoadLease(key: Key, options: LoadLeaseOptions, done: Done<LoadLease | KeyPresent>): Cancellable {
    return this.reservations.requestLoadLease(key, options, done);
  }

  /** The first event is the key's current state. A failure ends the watch, and so does `cancel`, silently. */
  watch(key: Key, listener: Done<KeyChange>): Cancellable {
    const problem = this.calls.closed ? CLOSED : checkKey(key);
    if (problem) return finished(listener, problem);
    const own: WatchListener = (event) => {
      if (event.type === 'failure') cancel();
      listener(event);
    };
    const cancel = () => {
      if (this.watched.delete(own)) this.node.watches.remove(key, own);
    };
    this.watched.set(own, key);
    this.node.watches.add(key, own);
    return { cancel };
  }

  sync(options: SessionCallOptions, done: Done<{ readonly type: 'synced' }>): Cancellable {
    if (this.calls.closed) return finished(done, CLOSED);
    const call = this.calls.begin(options, done);
    this.node.sendControl(
      { type: 'sync' },
      call.deadline,
      (outcome) => outcome.type === 'claimed' || call.finish(outcome),
    );
    return call;
  }

  tick(): void {
    const now = this.host.now();
    this.calls.tick(now);
    this.reservations.tick(now);
  }

  /** Fails what is pending and every later call, and gives up what the session holds. */
  close(): void {
    this.calls.close();
    this.reservations.close();
    for (const listener of this.watched.keys()) listener(CLOSED);
  }

  private allowStale(call: Call<ReadResult>, key: Key, minVersion: number): void {
    const { self, counters } = this.node.context;
    const old = () => {
      const entry = this.node.copy(key)?.entry;
      return entry && entry.version >= minVersion ? entry : undefined;
    };
    call.shouldFailFast ??= () => old() !== undefined;
    call.fallback = (reason) => {
      const entry = isOutage(reason) ? old() : undefined;
      if (!entry) return reason;
      counters.staleReads++;
      return { type: 'found', entry, source: self.role, stale: true };
    };
  }
}
