/** Results go to standard output; errors, traces and progress to standard error. */

import { escapeControlCharacters } from '@tiercache/core';

const PROGRESS_MS = { terminal: 250, log: 5000 };

let closed = false;
let progressShown = false;

/** Handles output errors. A reader that closes the pipe early, as `head` does, does not change the exit status. */
export function watchOutput(): void {
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    closed = true;
    if (error.code === 'EPIPE') return;
    warn(`cannot write to standard output: ${error.message}`);
    process.exit(4);
  });
  process.stderr.on('error', () => {});
}

/** Whether standard output has been closed, in which case a long listing can stop. */
export function outputClosed(): boolean {
  return closed;
}

/** Resolves once the output has taken the data, which lets a slow reader pace a long listing. */
export function write(data: string | Uint8Array): Promise<void> {
  clearProgress();
  return closed ? Promise.resolve() : new Promise((resolve) => process.stdout.write(data, () => resolve()));
}

export function print(...lines: readonly string[]): Promise<void> {
  return write(lines.map((line) => `${line}\n`).join(''));
}

export function printJson(value: unknown): Promise<void> {
  return print(toJson(value));
}

/**
 * JSON that is safe on a terminal. `JSON.stringify` leaves some control characters as they are, so they are escaped
 * here, which does not change the parsed value.
 */
export function toJson(value: unknown): string {
  return escapeControlCharacters(JSON.stringify(value));
}

export function note(text: string): void {
  clearProgress();
  process.stderr.write(`${text.split('\n').map(escapeControlCharacters).join('\n')}\n`);
}

export function warn(text: string): void {
  note(`tiercache: ${text}`);
}

export async function flushOutput(): Promise<void> {
  await write('');
  await new Promise((resolve) => process.stderr.write('', resolve));
}

/** Shows `describe()` while `work` runs: in place on a terminal, and as an occasional line elsewhere. */
export async function withProgress<T>(describe: () => string, work: () => Promise<T>): Promise<T> {
  const { isTTY } = process.stderr;
  const timer = setInterval(
    () => {
      if (!isTTY) return note(describe());
      process.stderr.write(`\r\x1b[K${describe().slice(0, (process.stderr.columns || 80) - 1)}`);
      progressShown = true;
    },
    isTTY ? PROGRESS_MS.terminal : PROGRESS_MS.log,
  );
  try {
    return await work();
  } finally {
    clearInterval(timer);
    clearProgress();
  }
}

function clearProgress(): void {
  if (progressShown) process.stderr.write('\r\x1b[K');
  progressShown = false;
}
