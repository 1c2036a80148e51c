import { type Key, nameOf } from '../entry.ts';
import { TiercacheError } from '../errors.ts';
import { quote } from '../quote.ts';
import type { Cancellable } from '../session/calls.ts';
import { formatDuration } from '../units.ts';
import type { LoadBatch, LoadOutcome, LoadWaiter } from './load-batch.ts';
import type { LoadCallOptions, LoadHost, RunLoader } from './load-host.ts';
import { LoaderRunner } from './loader-runner.ts';

/** The share of its time that a call with a fallback spends waiting for the cluster. The rest is for the loader. */
const CLUSTER_SHARE = 0.5;

/** One call of `getOrLoad` or `getOrLoadMany` that missed the near cache: its deadline, and the batches it joined. */
export class LoadCall {
  readonly deadline: number;
  readonly runner: LoaderRunner;
  private readonly waits = new Map<LoadWaiter, LoadBatch>();
  private deadlineTimer: Cancellable | undefined;
  private probeTimer: Cancellable | undefined;
  private expired = false;
  private refusal: LoadOutcome | undefined;

  constructor(
    private readonly host: LoadHost,
    loader: RunLoader,
    readonly options: LoadCallOptions,
    /** Runs, perhaps more than once, when the call no longer waits for anything. */
    private readonly onEnd: () => void,
  ) {
    this.deadline = host.now() + options.timeoutMs;
    this.runner = new LoaderRunner(host, loader);
  }

  get leftMs(): number {
    return Math.max(1, Math.ceil(this.deadline - this.host.now()));
  }

  /** How long the next step may wait for the cluster. */
  get stepTimeoutMs(): number {
    return this.options.fallback ? Math.ceil(this.leftMs * CLUSTER_SHARE) : this.leftMs;
  }

  /** The outcome for a key if the call was cancelled or is out of time, and so may take no further step. */
  interruption(key: Key): LoadOutcome | undefined {
    if (this.refusal) return this.refusal;
    return this.expired || this.host.now() >= this.deadline ? this.timeout(key) : undefined;
  }

  /** Joins a batch. `done` is deferred, so that the caller's next step never sees a batch that is half settled. */
  wait(batch: LoadBatch, done: LoadWaiter): void {
    const { host } = this;
    this.deadlineTimer ??= host.setTimer(this.leftMs, () => this.onDeadline());
    if (batch.awaitingLease && this.options.fallback) {
      this.probeTimer ??= host.setTimer(this.stepTimeoutMs / 2, () => this.probe());
    }
    const waiter: LoadWaiter = (outcome) => {
      this.waits.delete(waiter);
      host.defer(() => done(outcome));
    };
    this.waits.set(waiter, batch);
    batch.join(waiter);
  }

  /**
   * Fails the call, because its caller no longer wants a result. A loader that has started runs on until the deadline,
   * because other clients may be waiting for its value.
   */
  withdraw(error: unknown): void {
    if (this.refusal) return;
    this.refusal = { type: 'refused', error };
    for (const [waiter, batch] of [...this.waits]) {
      if (batch.started) this.wait(batch, () => this.end());
      batch.leave(waiter, this.refusal);
    }
  }

  /** Fails the call and leaves every batch, started or not. A batch that has other callers goes on. */
  stop(error: unknown): void {
    this.refusal ??= { type: 'refused', error };
    for (const [waiter, batch] of this.waits) batch.leave(waiter, this.refusal);
    this.end();
  }

  /** Frees the call's timers, unless the call was withdrawn and still keeps a loader running. */
  end(): void {
    if (this.waits.size > 0) return;
    this.deadlineTimer?.cancel();
    this.probeTimer?.cancel();
    this.onEnd();
  }

  private onDeadline(): void {
    this.expired = true;
    for (const [waiter, batch] of this.waits) batch.leave(waiter, batch.loaded ?? this.timeout(batch.key));
  }

  /**
   * A request for a load lease goes unanswered both while another process loads the key and when the cluster has just
   * died, and a short timeout ends before the node counts as cut off. A round trip to the database tells the two apart.
   */
  private probe(): void {
    if (![...this.waits.values()].some(({ awaitingLease }) => awaitingLease)) return;
    const options = { timeoutMs: Math.ceil(this.stepTimeoutMs / 2) };
    this.host.perform<{ type: 'synced' }>(
      (done) => this.host.session.sync(options, done),
      (result) => {
        if (result.type !== 'error') return;
        for (const [waiter, batch] of this.waits) {
          if (batch.awaitingLease) batch.leave(waiter, { type: 'unreachable', error: result.error });
        }
      },
    );
  }

  private timeout(key: Key): LoadOutcome {
    const message = `${quote(nameOf(key))} was not loaded within ${formatDuration(this.options.timeoutMs)}`;
    return { type: 'failed', error: new TiercacheError('UNAVAILABLE', message) };
  }
}
