/** Adapts gRPC's unary calls to the core's operations: their deadlines, cancellation and errors. */
import { type handleUnaryCall, type ServerUnaryCall, type StatusObject, status } from '@grpc/grpc-js';
import {
  type Cancellable,
  DEFAULT_TIMEOUT_MS,
  errorOf,
  type Failure,
  MAX_TIMEOUT_MS,
  TiercacheError,
} from '@tiercache/core';
import { callerOf } from '@tiercache/transport';
import { statusOf } from '@tiercache/transport/services';
import type { Log } from '../logs/logger.ts';
import { Principal } from '../security/principal.ts';

/** An operation times out this much before its call, so that the caller hears why and whether a write was applied. */
const REPLY_MARGIN_MS = 100;

export type Handlers<M extends Record<string, [object, object]>> = {
  [Name in keyof M]: (request: M[Name][0], call: UnaryCall) => M[Name][1] | Promise<M[Name][1]>;
};

export class UnaryCall {
  readonly #deadline: number;
  readonly #operations = new Set<Cancellable>();
  #ended = false;

  constructor(
    timeoutMs: number,
    /** The value that admission kept for this call. `Authenticator.admitted` turns it into a principal. */
    readonly caller?: unknown,
  ) {
    this.#deadline = performance.now() + timeoutMs;
  }

  /** Starts an operation, which the end of the call cancels. */
  run<Result extends { type: string }>(
    start: (timeoutMs: number, done: (result: Result | Failure) => void) => Cancellable,
  ): Promise<Result> {
    const leftMs = this.#deadline - performance.now();
    if (this.#ended || leftMs <= 0) return Promise.reject(new TiercacheError('ABORTED', 'the call has ended'));
    const timeoutMs = Math.ceil(leftMs - Math.min(REPLY_MARGIN_MS, leftMs / 4));
    return new Promise((resolve, reject) => {
      const done = (result: Result | Failure) => (isFailure(result) ? reject(errorOf(result)) : resolve(result));
      this.#operations.add(start(timeoutMs, done));
    });
  }

  end(): void {
    this.#ended = true;
    for (const operation of this.#operations) operation.cancel();
    this.#operations.clear();
  }
}

export function unaryHandlers<M extends Record<string, [object, object]>>(
  handlers: Handlers<M>,
  log: Log,
): Record<string, handleUnaryCall<object, object>> {
  return Object.fromEntries(Object.entries(handlers).map(([name, handle]) => [name, unary(handle, log)]));
}

/**
 * Any error but a `TiercacheError` is a bug. Its status has no code trailer, so the caller treats a write's outcome as
 * unknown.
 */
export function failureStatus(error: unknown, log: Log): Partial<StatusObject> {
  if (error instanceof TiercacheError) return statusOf(error);
  log.write('error', { type: 'call-failed', message: error instanceof Error ? `${error.stack}` : `${error}` });
  return { code: status.INTERNAL, details: 'an internal error, which the node has logged' };
}

function unary(handle: (request: object, call: UnaryCall) => unknown, log: Log): handleUnaryCall<object, object> {
  return async (grpcCall, respond) => {
    const timeoutMs = timeoutOf(grpcCall);
    const call = new UnaryCall(timeoutMs ?? DEFAULT_TIMEOUT_MS, callerOf(grpcCall));
    // A node in crash mode never answers, and gRPC ends only calls that have a deadline. This timer ends the others.
    const expire = () => respond({ code: status.DEADLINE_EXCEEDED, details: 'Deadline exceeded' });
    const timer = timeoutMs === undefined ? setTimeout(expire, DEFAULT_TIMEOUT_MS + 1000) : undefined;
    const end = () => {
      clearTimeout(timer);
      call.end();
    };
    grpcCall.once('cancelled', end);
    try {
      respond(null, (await handle(grpcCall.request, call)) as object);
    } catch (error) {
      respond(failureStatus(shownTo(call.caller, error), log));
    } finally {
      end();
    }
  };
}

function shownTo(caller: unknown, error: unknown): unknown {
  if (!(caller instanceof Principal && error instanceof TiercacheError)) return error;
  return new TiercacheError(error.code, caller.visibleMessageOf(error));
}

function timeoutOf(call: ServerUnaryCall<object, object>): number | undefined {
  const deadline = Number(call.getDeadline());
  return Number.isFinite(deadline) ? Math.min(deadline - Date.now(), MAX_TIMEOUT_MS) : undefined;
}

function isFailure(result: { type: string }): result is Failure {
  return result.type === 'failure';
}
