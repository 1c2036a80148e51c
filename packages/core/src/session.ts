import type { CacheNode } from './cache/cache-node.ts';
import type { Entry, Key, Mutation, Role } from './entry.ts';
import { type Failure, failure } from './errors.ts';
import type { Host } from './host.ts';
import { IdTable } from './id-table.ts';
import { checkKey, checkMutations } from './limits.ts';
import { refuseWrite, type SyncOutcome } from './outcomes.ts';
import { type Ticket, UNDATED } from './parent/tickets.ts';
import { DEFAULT_TIMEOUT_MS } from './settings.ts';

export interface CallOptions {
  readonly timeoutMs?: number | undefined;
}

export interface ReadOptions extends CallOptions {
  readonly critical?: boolean | undefined;
  readonly minVersion?: number | undefined;
  /** When no current value can be had, take this node's own copy, flagged (G6). */
  readonly staleIfError?: boolean | undefined;
}

export interface WriteOptions extends CallOptions {
  readonly critical?: boolean | undefined;
  readonly noWait?: boolean | undefined;
}

export interface Found {
  readonly type: 'found';
  readonly entry: Entry;
  /** The tier that answered. */
  readonly source: Role;
  readonly stale: boolean;
}

export interface Acknowledged {
  readonly type: 'written';
  readonly version: number;
}

export interface Operation {
  /** Finishes the operation with `ABORTED`, or with `OUTCOME_UNKNOWN` if it is a write that was sent. */
  cancel(): void;
}

/** An operation that waits for the tree. */
interface Call extends Operation {
  id: number;
  readonly deadline: number;
  /** Finishes it without an answer. */
  giveUp(reason: Failure): void;
  /** Finishes it with a stale copy, if it may and can. */
  readonly fallBack?: (() => boolean) | undefined;
}

const FINISHED: Operation = { cancel() {} };
const CANCELLED = failure('ABORTED', 'the caller cancelled the operation');
const CLOSED = failure('CLOSED', 'the client is closed');

/**
 * One caller's operations on a node: their limits, their deadlines, and the numbering of writes (R11).
 * Each `done` runs exactly once, perhaps before the call returns, and must not call into the core.
 */
export class Session {
  private readonly calls = new IdTable<Call>();
  private readonly unfinishedWrites = new Set<number>();
  private lastSeq = 0;
  private floor = 1;
  private closed = false;

  constructor(
    private readonly node: CacheNode,
    /** Never used by another session, past or future. */
    private readonly clientId: string,
    private readonly host: Host,
  ) {}

  get pending(): number {
    return this.calls.size;
  }

  /** The fast path of `read`. The caller has read `now` from the host's clock since the read began. */
  hit(key: Key, now: number): Entry | undefined {
    return this.closed ? undefined : this.node.hit(key, 0, now);
  }

  read(key: Key, options: ReadOptions, done: (result: Found | Failure) => void): Operation {
    const problem = this.closed ? CLOSED : checkKey(key);
    if (problem) return finished(done, problem);

    const { critical = false, minVersion = 0 } = options;
    const { self, counters } = this.node.context;
    const now = this.host.now();
    const entry = critical ? undefined : this.node.hit(key, minVersion, now);
    if (entry) return finished(done, { type: 'found', entry, source: self.role, stale: false });

    const finish = (result: Found | Failure) => this.calls.delete(call) && done(result);
    const fallBack = options.staleIfError
      ? () => {
          const copy = this.node.copy(key);
          if (!copy || copy.entry.version < minVersion || !this.calls.get(call.id)) return false;
          counters.staleReads++;
          finish({ type: 'found', entry: copy.entry, source: self.role, stale: true });
          return true;
        }
      : undefined;
    const giveUp = (reason: Failure) => (isOutage(reason) && fallBack?.()) || finish(reason);
    const call: Call = { id: 0, deadline: deadlineOf(options, now), giveUp, fallBack, cancel: () => finish(CANCELLED) };
    this.calls.add(call);
    if (fallBack && this.node.isCutOff(now) && fallBack()) return call;

    this.node.miss({
      key,
      critical,
      minVersion,
      deadline: call.deadline,
      done: (outcome) =>
        outcome.type === 'failure'
          ? giveUp(outcome)
          : finish({ type: 'found', entry: outcome.entry, source: outcome.source, stale: false }),
    });
    return call;
  }

  write(
    mutations: readonly Mutation[],
    options: WriteOptions,
    done: (result: Acknowledged | Failure) => void,
  ): Operation {
    const problem = this.closed ? CLOSED : checkMutations(mutations);
    if (problem) return finished(done, problem);

    const seq = ++this.lastSeq;
    const finish = (result: Acknowledged | Failure) => {
      if (!this.calls.delete(call)) return;
      this.retire(seq);
      done(result);
    };
    let ticket: Ticket | undefined;
    const giveUp = (reason: Failure) => {
      ticket?.abandon();
      finish(refuseWrite(ticket?.everSent ?? false, reason));
    };
    const call: Call = {
      id: 0,
      deadline: deadlineOf(options, this.host.now()),
      giveUp,
      cancel: () => giveUp(CANCELLED),
    };
    this.calls.add(call);
    this.unfinishedWrites.add(seq);

    const { critical = false, noWait = false } = options;
    const { clientId: client, floor } = this;
    const order = { client, seq, floor, since: UNDATED, retry: false, critical, noWait, mutations };
    ticket = this.node.write(order, call.deadline, finish);
    return call;
  }

  sync(options: CallOptions, done: (result: SyncOutcome) => void): Operation {
    if (this.closed) return finished(done, CLOSED);
    const finish = (result: SyncOutcome) => this.calls.delete(call) && done(result);
    const call: Call = {
      id: 0,
      deadline: deadlineOf(options, this.host.now()),
      giveUp: finish,
      cancel: () => finish(CANCELLED),
    };
    this.calls.add(call);
    this.node.sync(call.deadline, finish);
    return call;
  }

  tick(): void {
    if (this.calls.size === 0) return;
    const now = this.host.now();
    const cutOff = this.node.isCutOff(now);
    let outage: Failure | undefined;
    for (const call of this.calls.values()) {
      if (now >= call.deadline) {
        outage ??= this.node.outage();
        call.giveUp(outage);
      } else if (cutOff) {
        call.fallBack?.();
      }
    }
  }

  /** Fails what is pending, and every later call. */
  close(): void {
    this.closed = true;
    for (const call of this.calls.values()) call.giveUp(CLOSED);
  }

  private retire(seq: number): void {
    this.unfinishedWrites.delete(seq);
    while (this.floor <= this.lastSeq && !this.unfinishedWrites.has(this.floor)) this.floor++;
  }
}

function finished<T>(done: (result: T) => void, result: NoInfer<T>): Operation {
  done(result);
  return FINISHED;
}

function deadlineOf({ timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions, now: number): number {
  return now + timeoutMs;
}

/** Whether the read itself was sound, and only the cluster failed it. */
function isOutage({ code }: Failure): boolean {
  return code === 'UNAVAILABLE' || code === 'OVERLOADED' || code === 'STORE_FAILED';
}
