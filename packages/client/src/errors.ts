import { type ErrorCode, TiercacheError } from '@tiercache/core';

export function hasCode(error: unknown, code: ErrorCode): boolean {
  return error instanceof TiercacheError && error.code === code;
}
