import type { CacheNode } from '../cache/cache-node.ts';
import type { Check, Key, Mutation } from '../entry.ts';
import { failure } from '../errors.ts';
import type { Host } from '../host.ts';
import { checkContent, checkLoadLeaseRequest, MAX_ERROR_LENGTH, MAX_TIMEOUT_MS } from '../limits.ts';
import type { WriteContent } from '../messages.ts';
import { DEFAULT_TIMEOUT_MS } from '../settings.ts';
import { type Calls, type Cancellable, CLOSED, type Done, finished, type SessionCallOptions } from './calls.ts';
import type { WriteAck, WriteSequencer } from './write-sequencer.ts';

export interface ReservationOptions extends SessionCallOptions {
  /** The longest that the database waits for the next step, however often the reservation is renewed. */
  readonly holdMs?: number | undefined;
}

export interface LoadLeaseOptions extends ReservationOptions {
  readonly dependsOn?: readonly string[] | undefined;
}

/** The exclusive permission to load a missing key. Its owner must call one of the two methods, once. */
export interface LoadLease {
  readonly type: 'load-lease';
  /**
   * Stores the loaded value. Fails with `CONFLICT` if a write has superseded the load, or if the lease has expired.
   * The mutation must depend on the groups that the request for the lease named.
   */
  fill(mutation: Mutation, options: SessionCallOptions, done: Done<WriteAck>): Cancellable;
  /** With an error, every request that waits for this load fails. Without one, the next request gets a lease. */
  abandon(error?: string): void;
}

/** The key has a value, at this version or a later one. */
export interface KeyPresent {
  readonly type: 'present';
  readonly version: number;
}

/**
 * A transaction whose keys are locked, whose reads are checked, and whose keys' copies are revoked.
 * Its owner must call one of the two methods, once.
 */
export interface PreparedWrite {
  readonly type: 'prepared';
  commit(options: SessionCallOptions, done: Done<WriteAck>): Cancellable;
  rollback(options: SessionCallOptions, done: Done<{ readonly type: 'synced' }>): Cancellable;
}

const ENDED = failure('INVALID', 'the transaction has ended already');

/**
 * A session's reservations at the database: its load leases (R16) and its prepared transactions (R17). The session
 * renews each reservation until it ends, so that the database can free those of a client that has died.
 */
export class SessionReservations {
  /** When to renew each reservation, by its sequence number. A reservation that is not here has ended. */
  private readonly renewals = new Map<number, number>();
  /** Transactions whose commit is under way. They are still renewed, but must never be rolled back. */
  private readonly committing = new Set<number>();

  constructor(
    private readonly node: CacheNode,
    private readonly calls: Calls,
    private readonly sequencer: WriteSequencer,
    private readonly host: Host,
  ) {}

  requestLoadLease(key: Key, options: LoadLeaseOptions, done: Done<LoadLease | KeyPresent>): Cancellable {
    const { dependsOn = [] } = options;
    const problem = this.calls.closed ? CLOSED : checkLoadLeaseRequest({ key, dependsOn });
    if (problem) return finished(done, problem);

    const seq = this.sequencer.takeSeq();
    this.sequencer.retire(seq);
    const call = this.calls.begin<LoadLease | KeyPresent>(options, (result) => {
      if (result.type === 'failure') this.end(seq);
      else if (result.type === 'present') this.renewals.delete(seq);
      done(result);
    });
    if (this.calls.giveUpIfCutOff(call)) return call;
    this.scheduleRenewal(seq);
    const request = {
      type: 'claim',
      client: this.sequencer.client,
      seq,
      key,
      dependsOn,
      holdMs: holdMsOf(options),
    } as const;
    call.request = this.node.sendControl(request, call.deadline, (outcome) => {
      if (outcome.type === 'failure') call.finish(outcome);
      if (outcome.type !== 'claimed') return;
      call.finish(outcome.granted ? this.loadLeaseOf(seq, outcome.version) : presentAt(outcome.version));
    });
    return call;
  }

  prepare(
    mutations: readonly Mutation[],
    checks: readonly Check[],
    options: ReservationOptions,
    done: Done<PreparedWrite>,
  ): Cancellable {
    const transaction = { type: 'transaction', edits: mutations, checks } as const;
    const content = { critical: true, noWait: false, operation: { ...transaction, wasPrepared: true } };
    const problem = this.calls.closed ? CLOSED : checkContent(content);
    if (problem) return finished(done, problem);

    const seq = this.sequencer.takeSeq();
    this.scheduleRenewal(seq);
    const call = this.calls.begin<PreparedWrite>(options, (result) => {
      if (result.type === 'failure') this.end(seq);
      // The outcome is never in doubt: even if the request or a duplicate arrives, only a commit applies anything.
      const unknown = result.type === 'failure' && result.code === 'OUTCOME_UNKNOWN';
      done(unknown ? failure('UNAVAILABLE', 'the transaction could not be prepared, and was not applied') : result);
    });
    const preparing = { ...content, operation: { ...transaction, prepareMs: holdMsOf(options) } };
    call.request = this.sequencer.send(seq, preparing, call.deadline, (outcome) =>
      call.finish(outcome.type === 'failure' ? outcome : this.preparedOf(seq, content)),
    );
    return call;
  }

  tick(now: number): void {
    if (this.renewals.size === 0 || !this.node.attached) return;
    for (const [seq, renewAt] of this.renewals) {
      if (now < renewAt) continue;
      this.scheduleRenewal(seq);
      this.node.sendControl(
        { type: 'hold', client: this.sequencer.client, seq, end: false },
        now + DEFAULT_TIMEOUT_MS,
        () => {},
      );
    }
  }

  /**
   * Ends every reservation. A prepared transaction is left undecided rather than rolled back, because the application
   * may already have committed to its own database.
   */
  close(): void {
    for (const seq of this.renewals.keys())
      this.end(seq, this.sequencer.isUnfinished(seq) ? CLOSED.message : undefined);
  }

  private loadLeaseOf(seq: number, loadToken: number): LoadLease {
    return {
      type: 'load-lease',
      fill: (mutation, options, done) =>
        this.sequencer.write(
          { critical: false, noWait: false, operation: { type: 'load', edits: [mutation], token: loadToken } },
          options,
          (result) => {
            if (result.type === 'failure') this.end(seq);
            else this.renewals.delete(seq);
            done(result);
          },
        ),
      abandon: (error) => this.end(seq, error?.slice(0, MAX_ERROR_LENGTH)),
    };
  }

  private preparedOf(seq: number, content: WriteContent): PreparedWrite {
    const problem = () => {
      if (this.calls.closed) return CLOSED;
      return this.renewals.has(seq) && !this.committing.has(seq) ? undefined : ENDED;
    };
    return {
      type: 'prepared',
      commit: (options, done) => {
        const refusal = problem();
        if (refusal) return finished(done, refusal);
        this.committing.add(seq);
        // If the commit does not get through, the reservation is left to expire. A rollback would be wrong, because the
        // application may already have committed to its own database.
        return this.sequencer.commit(seq, content, options, (result) => {
          this.committing.delete(seq);
          this.renewals.delete(seq);
          done(result);
        });
      },
      rollback: (options, done) => {
        const refusal = problem();
        if (refusal) return finished(done, refusal);
        const call = this.calls.begin(options, done);
        this.end(seq, undefined, (outcome) => call.finish(outcome));
        return call;
      },
    };
  }

  private scheduleRenewal(seq: number): void {
    this.renewals.set(seq, this.host.now() + 2 * this.node.heartbeatMs);
  }

  private end(seq: number, error?: string, done?: Done<{ readonly type: 'synced' }>): void {
    if (this.committing.has(seq) || !this.renewals.delete(seq)) return;
    this.sequencer.retire(seq);
    const message = { type: 'hold', client: this.sequencer.client, seq, end: true, error } as const;
    this.node.sendControl(
      message,
      this.host.now() + DEFAULT_TIMEOUT_MS,
      (outcome) => outcome.type === 'claimed' || done?.(outcome),
    );
  }
}

function holdMsOf({ holdMs = DEFAULT_TIMEOUT_MS }: ReservationOptions): number {
  return Math.max(1, Math.min(MAX_TIMEOUT_MS, Math.ceil(holdMs)));
}

function presentAt(version: number): KeyPresent {
  return { type: 'present', version };
}
