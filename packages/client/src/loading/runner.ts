import { MISSING, nameOf, TiercacheError, type Value } from '@tiercache/core';
import { encodeValue, isPlainObject } from '@tiercache/transport';
import { type EntryPlan, invalid, ttlOf } from '../options.ts';
import type { BatchLoader, LoadContext } from '../types.ts';
import type { Batch } from './batch.ts';

/** The most keys that a call claims at a time, and that one run of its loader gets. */
export const LOAD_WINDOW = 512;

/** How long rights wait for the call's other claims. One that takes longer is probably behind another loader. */
const LINGER_MS = 10;

/** A key that is ready for the loader. Neither `onLoaded` nor `onFailed` is called once its batch has ended. */
export interface Job {
  readonly batch: Batch;
  onStart?(): void;
  /** `keep` is undefined if the value is not to be cached. */
  onLoaded(value: Value, keep: EntryPlan | undefined): void;
  onFailed(error: unknown): void;
}

/** Runs one call's loader, on as many keys at once as are ready. */
export class Runner {
  private ready: Job[] = [];
  private unanswered = 0;
  private linger: NodeJS.Timeout | undefined;

  constructor(
    private readonly loader: BatchLoader<unknown>,
    private readonly plan: EntryPlan,
  ) {}

  onClaimSent(): void {
    this.unanswered++;
  }

  onClaimEnded(): void {
    if (--this.unanswered === 0 && this.ready.length > 0) setImmediate(this.flush);
  }

  add(job: Job): void {
    this.ready.push(job);
    if (this.unanswered > 0) {
      // The extra turn reads the sockets first, in case the time went on a pause of this process.
      this.linger ??= setTimeout(() => setImmediate(this.flush), LINGER_MS);
      this.linger.refresh();
    } else if (this.ready.length === 1) {
      setImmediate(this.flush);
    }
  }

  private readonly flush = (): void => {
    clearTimeout(this.linger);
    this.linger = undefined;
    const jobs = this.ready.filter(isAwaited);
    this.ready = [];
    while (jobs.length > 0) void this.run(jobs.splice(0, LOAD_WINDOW));
  };

  private async run(jobs: readonly Job[]): Promise<void> {
    const controller = new AbortController();
    let awaited = jobs.length;
    let running = true;
    for (const job of jobs) {
      job.batch.started = true;
      job.onStart?.();
      job.batch.onEnd(() => {
        if (--awaited > 0 || !running) return;
        controller.abort(new TiercacheError('ABORTED', 'no caller waits for the load any more'));
      });
    }

    let { ttlMs } = this.plan;
    let skipped = false;
    const context: LoadContext = {
      signal: controller.signal,
      setTtl(ttl) {
        ttlMs = ttlOf(ttl);
      },
      skip() {
        skipped = true;
      },
    };
    let values: readonly unknown[];
    try {
      const names = jobs.map(({ batch }) => nameOf(batch.key));
      const given = [...names];
      values = inOrder(await this.loader.call(undefined, given, context), names, given);
    } catch (error) {
      running = false;
      for (const job of jobs.filter(isAwaited)) job.onFailed(error);
      return;
    }
    running = false;
    const keep = skipped ? undefined : { ttlMs, tags: this.plan.tags };
    for (const [index, job] of jobs.entries()) if (isAwaited(job)) finish(job, values[index], keep);
  }
}

function isAwaited({ batch }: Job): boolean {
  return !batch.ended;
}

function finish(job: Job, result: unknown, keep: EntryPlan | undefined): void {
  let value: Value;
  try {
    value = result === undefined ? MISSING : encodeValue(result);
  } catch (error) {
    job.onFailed(error);
    return;
  }
  job.onLoaded(value, value === MISSING ? undefined : keep);
}

/** A value under the wrong key would be served to the whole cluster, so an array that leaves any doubt is refused. */
function inOrder(result: unknown, names: readonly string[], given: readonly string[]): readonly unknown[] {
  if (result instanceof Map) return names.map((name) => result.get(name));
  if (isPlainObject(result)) return names.map((name) => (Object.hasOwn(result, name) ? result[name] : undefined));
  if (!Array.isArray(result) || result.length !== names.length) {
    throw invalid("the loader's result", `an array of ${names.length}, a Map or a plain object`, result);
  }
  if (given.length === names.length && given.some((name, index) => name !== names[index])) {
    throw new TiercacheError('INVALID', 'a loader that reorders its keys must return a Map or a plain object');
  }
  return result;
}
