import { cacheOf, type Key, nameOf, TiercacheError } from '@tiercache/core';
import type { PerformedOperation } from '@tiercache/transport/services';

const MAX_OPERATIONS = 1000;

export type OperationSubject = Pick<PerformedOperation, 'type' | 'cache' | 'key' | 'keyCount'>;
export type OperationOutcome = Partial<Pick<PerformedOperation, 'outcome' | 'version' | 'source'>>;

export function subjectOf(type: string, keys: readonly Key[]): OperationSubject {
  const [first = ''] = keys;
  return { type, cache: cacheOf(first), key: nameOf(first), keyCount: keys.length };
}

/** The latest operations that a client node performed. It keeps no values. */
export class OperationLog {
  readonly #operations: PerformedOperation[] = [];

  list(): readonly PerformedOperation[] {
    return this.#operations;
  }

  /** Records the operation once `work` settles. */
  watch<T>(subject: OperationSubject, work: Promise<T>, outcomeOf: (result: T) => OperationOutcome): void {
    const startedAt = Date.now();
    const start = performance.now();
    const record = ({ outcome = 'ok', version = 0, source = '' }: OperationOutcome) => {
      const durationMs = performance.now() - start;
      this.#operations.push({ startedAt, durationMs, ...subject, outcome, version, source });
      if (this.#operations.length > MAX_OPERATIONS) this.#operations.shift();
    };
    work.then(
      (result) => record(outcomeOf(result)),
      (error) => record({ outcome: error instanceof TiercacheError ? error.code : 'OUTCOME_UNKNOWN' }),
    );
  }
}
