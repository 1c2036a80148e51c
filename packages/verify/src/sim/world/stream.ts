import { type Failure, failure } from '@tiercache/core';
import type { SimProcess } from './process.ts';
import type { Scheduler } from './scheduler.ts';
import type { SqlRow, SqlTables } from './tables.ts';

const BROKEN = failure('STORE_FAILED', 'the stream broke');

/** The delays and faults that apply to every change stream from the tables. */
export class StreamConditions {
  lag: () => number = () => 1;
  /** The extra time that an answer about a streamed table takes to come back. */
  answerLag: () => number = () => 0;
  /** While the streams are stalled, nothing arrives and no error is reported. */
  stalled = false;
  /** How long a stream waits for its marker before it drops the connection. */
  markerTimeoutMs = 5000;
  /** Each ends a stream, losing what is under way. */
  readonly breakers = new Set<() => void>();

  break(): void {
    for (const end of this.breakers) end();
  }
}

export interface StreamListener {
  onChange(row: SqlRow): void;
  /** Reports which of the announced rows queries can now see. */
  onVisible(sees: (row: SqlRow) => boolean): void;
  onGap(): void;
}

/**
 * One database node's stream of changes. It delivers them in order, and cannot replay: a change that it misses is lost.
 */
export class SimChangeStream {
  /** Whether every commit that a new query cannot see will be announced. */
  following = false;
  /** The deliveries that are under way. Absent while the stream has no connection. */
  private pipe: (() => void)[] | undefined;
  private waiting: ((error: Failure | undefined) => void) | undefined;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly process: SimProcess,
    private readonly tables: SqlTables,
    private readonly conditions: StreamConditions,
    private readonly listener: StreamListener,
  ) {
    tables.streams.add(this.announce);
    conditions.breakers.add(() => process.deliver(() => this.end()));
  }

  /** Sends a marker down the stream, and waits for it. */
  catchUp(done: (error: Failure | undefined) => void): void {
    const { scheduler, process, tables, conditions } = this;
    const finish = (error: Failure | undefined) => {
      this.waiting = undefined;
      done(error);
    };
    this.waiting = finish;
    scheduler.after(conditions.markerTimeoutMs, () => process.deliver(() => this.waiting === finish && this.end()));
    scheduler.after(conditions.lag(), () => {
      if (this.waiting !== finish) return;
      const unseen = tables.invisible();
      if (!this.pipe) {
        this.pipe = [];
        for (const row of unseen) this.announce(row);
      }
      this.send(() => {
        this.following = true;
        this.listener.onVisible((row) => !unseen.includes(row));
        finish(undefined);
      });
    });
  }

  private readonly announce = (row: SqlRow): void => this.send(() => this.listener.onChange(row));

  private send(arrive: () => void): void {
    const { pipe, scheduler, process, conditions } = this;
    if (!pipe || !process.alive) return;
    pipe.push(arrive);
    const next = () => {
      if (this.pipe !== pipe || !process.alive) return;
      if (conditions.stalled) scheduler.after(50, next);
      else process.deliver(() => this.pipe === pipe && pipe.shift()?.());
    };
    scheduler.after(conditions.lag(), next);
  }

  private end(): void {
    this.pipe = undefined;
    this.following = false;
    this.listener.onGap();
    this.waiting?.(BROKEN);
  }
}
