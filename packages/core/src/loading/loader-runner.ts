import type { Cancellable } from '../session/calls.ts';
import type { LoadBatch } from './load-batch.ts';
import type { LoadError, LoaderValue, LoadHost, RunLoader } from './load-host.ts';

/** How many keys a call starts on at a time, and the most keys that one run of its loader gets. */
export const LOAD_WINDOW = 512;

/** How long ready keys wait for the call's next load lease. A slower lease is probably held by another loader. */
const LINGER_MS = 10;

/** A key that is ready for the loader. */
interface LoadJob {
  readonly batch: LoadBatch;
  onStart?(): void;
  /** Is not called once the batch has ended. */
  onResult(result: LoaderValue | LoadError): void;
}

/** Runs one call's loader, on as many keys at once as are ready. */
export class LoaderRunner {
  private ready: LoadJob[] = [];
  private unansweredRequests = 0;
  private linger: Cancellable | undefined;

  constructor(
    private readonly host: LoadHost,
    private readonly loader: RunLoader,
  ) {}

  onLeaseRequested(): void {
    this.unansweredRequests++;
  }

  onLeaseAnswered(): void {
    if (--this.unansweredRequests === 0 && this.ready.length > 0) this.host.afterIo(this.flush);
  }

  add(job: LoadJob): void {
    this.ready.push(job);
    if (this.unansweredRequests > 0) {
      this.linger?.cancel();
      // The timer may fire only because this process was paused, so answers that have arrived are read first.
      this.linger = this.host.setTimer(LINGER_MS, () => this.host.afterIo(this.flush));
    } else if (this.ready.length === 1) {
      this.host.afterIo(this.flush);
    }
  }

  private readonly flush = (): void => {
    this.linger?.cancel();
    const jobs = this.ready.filter(({ batch }) => !batch.ended);
    this.ready = [];
    while (jobs.length > 0) this.run(jobs.splice(0, LOAD_WINDOW));
  };

  private run(jobs: readonly LoadJob[]): void {
    for (const job of jobs) {
      job.batch.started = true;
      job.onStart?.();
    }
    let running = true;
    const run = this.loader(
      jobs.map(({ batch }) => batch.key),
      (results) => {
        running = false;
        for (const [index, result] of results.entries()) {
          const job = jobs[index];
          if (job && !job.batch.ended) job.onResult(result);
        }
      },
    );
    let awaited = jobs.length;
    for (const { batch } of jobs) batch.onEnd(() => --awaited === 0 && running && run.cancel());
  }
}
