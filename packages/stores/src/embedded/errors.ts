/** What goes wrong with a data folder, in an operator's terms. */
import { constants } from 'node:os';
import { TiercacheError } from '@tiercache/core';

const NO_PERMISSION = 'this user has no permission to write there';
const NOT_A_FOLDER = 'it is not a folder';

const REASONS: Readonly<Record<string, string>> = {
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the disk is full, or a limit on file size was reached',
  // LMDB reports a write that only partly fitted as EIO.
  EIO: 'the disk is full or failing',
  EACCES: NO_PERMISSION,
  EPERM: NO_PERMISSION,
  EROFS: 'its file system is read-only',
  EEXIST: NOT_A_FOLDER,
  ENOTDIR: NOT_A_FOLDER,
};

/** Explains a file system error. The `code` is the errno's name in Node's errors, and its number in LMDB's. */
export function reasonOf(error: unknown): string {
  const { code, message } = error as { code?: string | number; message: string };
  const name = Object.entries(constants.errno).find((errno) => code !== undefined && errno.includes(code))?.[0];
  return name && REASONS[name] ? `${REASONS[name]} (${name})` : message;
}

export function folderError(folder: string, problem: string, cause?: unknown): TiercacheError {
  return new TiercacheError('STORE_FAILED', `the data folder ${folder} ${problem}`, { cause });
}

/** The folder's files are not as they were written, as opposed to being locked or out of reach. */
export class DamageError extends TiercacheError {
  constructor(
    folder: string,
    readonly damage: string,
  ) {
    super(
      'STORE_FAILED',
      `the data folder ${folder} is damaged: ${damage}; restore it from a backup, or use another folder`,
    );
  }
}

export function damaged(folder: string, damage: string): TiercacheError {
  return new DamageError(folder, damage);
}
