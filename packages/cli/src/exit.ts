import { messageOf } from '@tiercache/console/display';
import { type ErrorCode, TiercacheError } from '@tiercache/core';
import { CommanderError } from 'commander';
import { warn } from './output.ts';

export { messageOf };

export const EXIT = { done: 0, negative: 1, usage: 2, refused: 3, unavailable: 4 } as const;

export type ExitStatus = (typeof EXIT)[keyof typeof EXIT];

const STATUS_OF_CODE: Record<ErrorCode, ExitStatus> = {
  INVALID: EXIT.usage,
  TOO_LARGE: EXIT.usage,
  UNKNOWN_CACHE: EXIT.usage,
  CONFLICT: EXIT.refused,
  ABORTED: EXIT.refused,
  OVERLOADED: EXIT.refused,
  UNAUTHENTICATED: EXIT.refused,
  FORBIDDEN: EXIT.refused,
  STORE_FAILED: EXIT.refused,
  UNAVAILABLE: EXIT.unavailable,
  CLOSED: EXIT.unavailable,
  OUTCOME_UNKNOWN: EXIT.unavailable,
};

/** An unexpected error gives no guarantee that nothing was applied, so it counts as an unknown outcome. */
export function exitStatusOf(error: unknown): ExitStatus {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.done : EXIT.usage;
  return error instanceof TiercacheError ? STATUS_OF_CODE[error.code] : EXIT.unavailable;
}

/** Prints an error, and returns the exit status for it. */
export function reportError(error: unknown): ExitStatus {
  // Commander has printed its own errors by the time that it throws them.
  if (!(error instanceof CommanderError)) {
    warn(error instanceof TiercacheError ? `${error.message} (${error.code})` : messageOf(error));
  }
  return exitStatusOf(error);
}

/** Prints a Commander error like our own errors: on one line, even if it includes a suggestion. */
export function reportUsageError(text: string): void {
  const message = text.trim().replace(/^error: /, '');
  warn(message.replaceAll('\n', ' '));
}
