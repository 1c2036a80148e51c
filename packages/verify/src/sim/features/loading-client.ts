import {
  type Cancellable,
  type Done,
  errorOf,
  type Failure,
  type Key,
  LoadCall,
  type LoadCallOptions,
  LoadCoordinator,
  type LoadError,
  type LoadHost,
  type LoadOutcome,
  type LoadResult,
  type RunLoader,
} from '@tiercache/core';
import type { SimCaller } from '../caller.ts';
import type { Machine } from '../world/machine.ts';

/** One client's `getOrLoad` and `getOrLoadMany`: the production `LoadCoordinator`, on simulated time. */
export class LoadingClient {
  /** The calls that have not yet given their caller a result. */
  pending = 0;
  private readonly host: LoadHost;
  private readonly coordinator: LoadCoordinator;

  constructor(caller: SimCaller, machine: Machine) {
    this.host = loadHostOf(caller, machine);
    this.coordinator = new LoadCoordinator(this.host);
  }

  /** Calls `done` with each key's result, or with one error for the whole call. */
  getOrLoad(
    keys: readonly Key[],
    loader: RunLoader,
    options: LoadCallOptions,
    done: (results: ReadonlyMap<Key, LoadResult> | LoadError) => void,
  ): LoadCall {
    const { coordinator } = this;
    const call = new LoadCall(this.host, loader, options, () => {});
    const finish: typeof done = (results) => {
      this.pending--;
      done(results);
    };
    this.pending++;
    const reads: { key: Key; outcome: LoadOutcome }[] = [];
    for (const key of keys) {
      if (keys.length === 1) {
        coordinator.load(key, call, (result) => finish(result.type === 'error' ? result : new Map([[key, result]])));
        continue;
      }
      coordinator.read(key, call, { timeoutMs: call.stepTimeoutMs }, (outcome) => {
        if (reads.push({ key, outcome }) < keys.length) return;
        coordinator.loadMany(reads, call, (all) => finish(all.type === 'error' ? all : all.results));
      });
    }
    return call;
  }
}

/** Other events may run before a deferred step, so the simulator tries more orders than Node's microtasks allow. */
function loadHostOf(caller: SimCaller, machine: Machine): LoadHost {
  const { session } = caller;
  const defer = (step: () => void) => caller.later(0, step);
  const perform = <R extends { type: string }>(
    start: (done: Done<R>) => Cancellable,
    done: (result: R | LoadError) => void,
  ) => start((result) => defer(() => done(isFailure(result) ? { type: 'error', error: errorOf(result) } : result)));
  return {
    session,
    now: () => machine.now(),
    defer,
    afterIo: defer,
    setTimer(delayMs, step) {
      let cancelled = false;
      caller.later(delayMs, () => cancelled || step());
      return {
        cancel() {
          cancelled = true;
        },
      };
    },
    perform,
    read: (key, options, done) => perform((answer) => session.read(key, options, answer), done),
    copy: (key) => machine.cache?.copy(key)?.entry,
  };
}

function isFailure(result: { type: string }): result is Failure {
  return result.type === 'failure';
}
