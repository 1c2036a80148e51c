export const ERROR_CODES = [
  'INVALID',
  'TOO_LARGE',
  'UNKNOWN_CACHE',
  'CONFLICT',
  'ABORTED',
  'UNAVAILABLE',
  'OVERLOADED',
  'UNAUTHENTICATED',
  'FORBIDDEN',
  'STORE_FAILED',
  'CLOSED',
  'OUTCOME_UNKNOWN',
] as const;

/** Only `OUTCOME_UNKNOWN` leaves open whether a write was applied. After any other code it was not, and never will be. */
export type ErrorCode = (typeof ERROR_CODES)[number];

/** The one error class that callers see. */
export class TiercacheError extends Error {
  override readonly name = 'TiercacheError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

/** An error as plain data, as it travels through the tree. */
export interface Failure {
  readonly type: 'failure';
  readonly code: ErrorCode;
  readonly message: string;
}

export function failure(code: ErrorCode, message: string): Failure {
  return { type: 'failure', code, message };
}

export function errorOf({ code, message }: Failure): TiercacheError {
  return new TiercacheError(code, message);
}

/** For a broken invariant only. Bad input gets a `Failure`. */
export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`tiercache broke an invariant: ${invariant}`);
}
