import type { CacheNode } from '../cache/cache-node.ts';
import { DeadlineQueue, type Timed } from '../deadline-queue.ts';
import { type Failure, failure } from '../errors.ts';
import type { Host } from '../host.ts';
import type { PendingRequest } from '../parent/pending-request.ts';
import { DEFAULT_TIMEOUT_MS } from '../settings.ts';

export interface SessionCallOptions {
  readonly timeoutMs?: number | undefined;
  /** Gives up as soon as the node is cut off from the database, rather than at the deadline. */
  readonly failFast?: boolean | undefined;
}

export interface Cancellable {
  /** Finishes the operation with `ABORTED`, or with `OUTCOME_UNKNOWN` if it is a write that was sent. */
  cancel(): void;
}

export type Done<Result> = (result: Result | Failure) => void;

export const CLOSED = failure('CLOSED', 'the client is closed');
const CANCELLED = failure('ABORTED', 'the caller cancelled the operation');
const FINISHED: Cancellable = { cancel() {} };

/** Finishes an operation at once, without sending anything. */
export function finished<T>(done: (result: T) => void, result: NoInfer<T>): Cancellable {
  done(result);
  return FINISHED;
}

/** Whether the request itself was valid, and failed only because of the cluster's state. */
export function isOutage({ code }: Pick<Failure, 'code'>): boolean {
  return code === 'UNAVAILABLE' || code === 'OVERLOADED' || code === 'STORE_FAILED';
}

interface OpenCall extends Timed {
  readonly shouldFailFast: (() => boolean) | undefined;
  giveUp(reason: Failure): void;
}

/** An operation that waits for the cluster. It finishes once: at its answer, its deadline or its cancellation. */
export class Call<Result> implements Cancellable, OpenCall {
  queueIndex = -1;
  request: PendingRequest | undefined = undefined;
  /** Is asked while the node is cut off, and tells whether to give up before the deadline. */
  shouldFailFast: (() => boolean) | undefined = undefined;
  /** Turns the reason for giving up into the caller's result. By default, the caller gets the reason itself. */
  fallback: ((this: Call<Result>, reason: Failure) => Result | Failure) | undefined = undefined;

  constructor(
    private readonly queue: DeadlineQueue<OpenCall>,
    readonly deadline: number,
    private readonly done: Done<Result>,
  ) {}

  /** Returns false if the call had finished already. */
  finish(result: Result | Failure): boolean {
    if (!this.queue.delete(this)) return false;
    this.done(result);
    return true;
  }

  giveUp(reason: Failure): void {
    if (this.queueIndex < 0) return;
    this.request?.abandon();
    this.finish(this.fallback?.(reason) ?? reason);
  }

  cancel(): void {
    this.giveUp(CANCELLED);
  }
}

const ALWAYS = () => true;

/** A session's calls under way, and their deadlines. */
export class Calls {
  closed = false;
  private readonly queue = new DeadlineQueue<OpenCall>();
  /** While the node is cut off: the calls that the current pass has yet to ask whether they fail fast. */
  private unasked: OpenCall[] = [];

  constructor(
    private readonly node: CacheNode,
    private readonly host: Host,
  ) {}

  get size(): number {
    return this.queue.size;
  }

  begin<Result>(options: SessionCallOptions, done: Done<Result>): Call<Result> {
    const call = new Call(this.queue, this.host.now() + (options.timeoutMs ?? DEFAULT_TIMEOUT_MS), done);
    if (options.failFast) call.shouldFailFast = ALWAYS;
    this.queue.add(call);
    return call;
  }

  /** Ends a fail-fast call if the node is cut off from the database, and returns whether it did. */
  giveUpIfCutOff(call: OpenCall): boolean {
    if (!call.shouldFailFast || !this.node.isCutOff(this.host.now()) || !call.shouldFailFast()) return false;
    call.giveUp(this.node.outage());
    return true;
  }

  tick(now: number): void {
    let outage: Failure | undefined;
    for (let call = this.queue.firstDue(now); call; call = this.queue.firstDue(now)) {
      outage ??= this.node.outage();
      call.giveUp(outage);
    }
    if (this.queue.size > 0 && this.node.isCutOff(now)) this.failFast(outage ?? this.node.outage());
    else this.unasked.length = 0;
  }

  close(): void {
    this.closed = true;
    for (const call of this.queue.values()) call.giveUp(CLOSED);
  }

  /** Ends the calls that should not wait out an outage, and passes over a bounded number of those that should. */
  private failFast(outage: Failure): void {
    if (this.unasked.length === 0) this.unasked = this.queue.values().reverse();
    for (let budget = 10 * this.node.context.bounds.sliceKeys; budget > 0; ) {
      const call = this.unasked.pop();
      if (!call) return;
      if (call.shouldFailFast?.()) call.giveUp(outage);
      else budget--;
    }
  }
}
