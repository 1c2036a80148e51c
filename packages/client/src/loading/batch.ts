import { entryOf, type Key, type KeyPresent, TiercacheError, type Value } from '@tiercache/core';
import type { Sourced } from '../entries.ts';

export type Obtained = Sourced<'loader'>;

/** How one step towards a key's value ends. */
export type Outcome =
  | { readonly type: 'obtained'; readonly obtained: Obtained }
  | { readonly type: 'missing' }
  | KeyPresent
  /** The cluster failed the step. An old value or the fallback may serve. */
  | { readonly type: 'unreachable'; readonly error: unknown }
  /** The loader threw or took too long. An old value may serve. */
  | { readonly type: 'failed'; readonly error: unknown }
  /** Bad input, a cancelled call or a closed client. Nothing may serve. */
  | { readonly type: 'refused'; readonly error: unknown };

/** The callers in this process who share one load of one key. Each may leave by itself. */
export class Batch {
  /** What the loader made, while it is being stored. A caller whose time runs out takes it. */
  loaded: Outcome | undefined;
  /** Whether the batch is waiting for the database to answer its claim. */
  claiming = false;
  /** Whether its loader has been called. */
  started = false;
  ended = false;
  private readonly waiters = new Set<(outcome: Outcome) => void>();
  private readonly endings: (() => void)[] = [];

  constructor(readonly key: Key) {}

  join(waiter: (outcome: Outcome) => void): void {
    this.waiters.add(waiter);
  }

  leave(waiter: (outcome: Outcome) => void, outcome: Outcome): void {
    if (!this.waiters.delete(waiter)) return;
    waiter(outcome);
    if (this.waiters.size === 0) this.end();
  }

  settle(outcome: Outcome): void {
    for (const waiter of this.waiters) this.leave(waiter, outcome);
  }

  /** Runs once nobody waits any more: the batch was settled, or its last caller left. */
  onEnd(ending: () => void): void {
    if (this.ended) ending();
    else this.endings.push(ending);
  }

  private end(): void {
    this.ended = true;
    for (const ending of this.endings.splice(0)) ending();
  }
}

export function obtained(value: Obtained): Outcome {
  return { type: 'obtained', obtained: value };
}

/** A loader's value that the cluster does not hold. */
export function loadedOutcome(value: Value): Outcome {
  return obtained({ entry: entryOf(value, 0), source: 'loader', stale: false });
}

export function outcomeOfError(error: unknown): Outcome {
  const isOutage =
    error instanceof TiercacheError && ['UNAVAILABLE', 'OVERLOADED', 'STORE_FAILED'].includes(error.code);
  return { type: isOutage ? 'unreachable' : 'refused', error };
}
