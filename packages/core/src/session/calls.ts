import type { CacheNode } from '../cache/cache-node.ts';
import { type Failure, failure } from '../errors.ts';
import type { Host } from '../host.ts';
import { IdTable } from '../id-table.ts';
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

interface OpenCall {
  id: number;
  readonly deadline: number;
  readonly shouldFailFast: (() => boolean) | undefined;
  giveUp(reason: Failure): void;
}

/** An operation that waits for the cluster. It finishes once: at its answer, its deadline or its cancellation. */
export class Call<Result> implements Cancellable, OpenCall {
  id = 0;
  request: PendingRequest | undefined = undefined;
  /** Is asked while the node is cut off, and tells whether to give up before the deadline. */
  shouldFailFast: (() => boolean) | undefined = undefined;
  /** Turns the reason for giving up into the caller's result. By default, the caller gets the reason itself. */
  fallback: ((reason: Failure) => Result | Failure) | undefined = undefined;

  constructor(
    private readonly table: IdTable<OpenCall>,
    readonly deadline: number,
    private readonly done: Done<Result>,
  ) {}

  /** Returns false if the call had finished already. */
  finish(result: Result | Failure): boolean {
    if (!this.table.delete(this)) return false;
    this.done(result);
    return true;
  }

  giveUp(reason: Failure): void {
    if (this.table.get(this.id) !== this) return;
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
  private readonly table = new IdTable<OpenCall>();

  constructor(
    private readonly node: CacheNode,
    private readonly host: Host,
  ) {}

  get size(): number {
    return this.table.size;
  }

  begin<Result>(options: SessionCallOptions, done: Done<Result>): Call<Result> {
    const call = new Call(this.table, this.host.now() + (options.timeoutMs ?? DEFAULT_TIMEOUT_MS), done);
    if (options.failFast) call.shouldFailFast = ALWAYS;
    this.table.add(call);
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
    for (const call of this.table.values()) {
      if (now < call.deadline) {
        this.giveUpIfCutOff(call);
      } else {
        outage ??= this.node.outage();
        call.giveUp(outage);
      }
    }
  }

  close(): void {
    this.closed = true;
    for (const call of this.table.values()) call.giveUp(CLOSED);
  }
}
