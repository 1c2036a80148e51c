import type { CacheNode } from '../cache/cache-node.ts';
import type { WatchEvent, WatchListener } from '../cache/watches.ts';
import type { Check, Entry, Key, Mutation, Role } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { Host } from '../host.ts';
import { checkKey } from '../limits.ts';
import { type Call, type CallOptions, Calls, CLOSED, type Done, finished, type Operation } from './calls.ts';
import {
  type ClaimOptions,
  Holdings,
  type HoldOptions,
  type LoadRight,
  type Prepared,
  type Present,
} from './holdings.ts';
import { type Acknowledged, Writer } from './writer.ts';

export interface ReadOptions extends CallOptions {
  readonly critical?: boolean | undefined;
  readonly minVersion?: number | undefined;
  /** When no current value can be had, take this node's own copy, flagged (G6). */
  readonly staleIfError?: boolean | undefined;
}

export interface WriteOptions extends CallOptions {
  readonly critical?: boolean | undefined;
  readonly noWait?: boolean | undefined;
  readonly quiet?: boolean | undefined;
}

export interface Found {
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
  private readonly writer: Writer;
  private readonly holdings: Holdings;
  private readonly watched = new Map<WatchListener, Key>();

  constructor(
    private readonly node: CacheNode,
    /** Never used by another session, past or future. */
    clientId: string,
    private readonly host: Host,
  ) {
    this.calls = new Calls(node, host);
    this.writer = new Writer(node, this.calls, clientId);
    this.holdings = new Holdings(node, this.calls, this.writer, host);
  }

  get pending(): number {
    return this.calls.size;
  }

  read(key: Key, options: ReadOptions, done: Done<Found>): Operation {
    const entry = options.critical ? undefined : this.hit(key, options.minVersion ?? 0, this.host.now());
    if (!entry) return this.fetch(key, options, done);
    return finished(done, { type: 'found', entry, source: this.node.context.self.role, stale: false });
  }

  /** The first half of `read`. The caller has read `now` from the host's clock since the read began. */
  hit(key: Key, minVersion: number, now: number): Entry | undefined {
    return this.calls.closed ? undefined : this.node.hit(key, minVersion, now);
  }

  /** The second half, for a read that `hit` did not answer. */
  fetch(key: Key, options: ReadOptions, done: Done<Found>): Operation {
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

  write(mutations: readonly Mutation[], options: WriteOptions, done: Done<Acknowledged>): Operation {
    const { critical = false, noWait = false } = options;
    return this.writer.write({ critical, noWait, mutations, quiet: options.quiet || undefined }, options, done);
  }

  /** Applies the mutations as one critical write, if every check holds (R17). */
  transact(
    mutations: readonly Mutation[],
    checks: readonly Check[],
    options: CallOptions,
    done: Done<Acknowledged>,
  ): Operation {
    return this.writer.write({ ...CRITICAL, mutations, transaction: { checks } }, options, done);
  }

  /** As `transact`, but stops short of the commit. Never ends in `OUTCOME_UNKNOWN`. */
  prepare(
    mutations: readonly Mutation[],
    checks: readonly Check[],
    options: HoldOptions,
    done: Done<Prepared>,
  ): Operation {
    return this.holdings.prepare(mutations, checks, options, done);
  }

  invalidate(group: string, options: CallOptions, done: Done<Acknowledged>): Operation {
    return this.writer.write({ ...CRITICAL, invalidates: group }, options, done);
  }

  clear(cache: string, options: CallOptions, done: Done<Acknowledged>): Operation {
    return this.writer.write({ ...CRITICAL, clears: cache }, options, done);
  }

  /** Waits for the right to load a missing key, or for the key to have a value (R16). */
  claim(key: Key, options: ClaimOptions, done: Done<LoadRight | Present>): Operation {
    return this.holdings.claim(key, options, done);
  }

  /** The first event is the key's current state. A failure ends the watch, and so does `cancel`, silently. */
  watch(key: Key, listener: Done<WatchEvent>): Operation {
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

  sync(options: CallOptions, done: Done<{ readonly type: 'synced' }>): Operation {
    if (this.calls.closed) return finished(done, CLOSED);
    const call = this.calls.begin(options, done);
    this.node.relay({ type: 'sync' }, call.deadline, (outcome) => outcome.type === 'claimed' || call.finish(outcome));
    return call;
  }

  tick(): void {
    const now = this.host.now();
    this.calls.tick(now);
    this.holdings.tick(now);
  }

  /** Fails what is pending and every later call, and gives up what the session holds. */
  close(): void {
    this.calls.close();
    this.holdings.close();
    for (const listener of this.watched.keys()) listener(CLOSED);
  }

  private allowStale(call: Call<Found>, key: Key, minVersion: number): void {
    const { self, counters } = this.node.context;
    const old = () => {
      const entry = this.node.copy(key)?.entry;
      return entry && entry.version >= minVersion ? entry : undefined;
    };
    call.isImpatient ??= () => old() !== undefined;
    call.instead = (reason) => {
      const entry = isOutage(reason) ? old() : undefined;
      if (!entry) return reason;
      counters.staleReads++;
      return { type: 'found', entry, source: self.role, stale: true };
    };
  }
}

/** Whether the read itself was sound, and only the cluster failed it. */
function isOutage({ code }: Failure): boolean {
  return code === 'UNAVAILABLE' || code === 'OVERLOADED' || code === 'STORE_FAILED';
}
