/**
 * Lets small writes with no condition share a transaction, and so its statements and its flush. Those that come while
 * one is under way go together in the next. If a shared transaction fails, each write tries again alone, so that it
 * meets only its own constraints and waits only for its own locks.
 */
import { bytesOf, type Commit, type Rewritten, TiercacheError } from '@tiercache/core';
import { within } from '../within.ts';

const MAX_KEYS = 100;
const MAX_BYTES = 2 ** 16;
const MAX_COMMITS = 256;
/** A transaction that takes longer may be waiting for a lock, and holds back the next one no more. */
const MAX_WAIT_MS = 25;

type Result = Rewritten | undefined;

interface Waiting {
  readonly commit: Commit;
  resolve(result: Result | Promise<Result>): void;
}

export class GroupCommit {
  private readonly waiting: Waiting[] = [];
  private draining = false;

  /** `run` carries out commits as one transaction. */
  constructor(private readonly run: (commits: readonly Commit[]) => Promise<Result>) {}

  commit(commit: Commit): Promise<Result> {
    if (!mayShare(commit)) return this.run([commit]);
    return new Promise((resolve) => {
      this.waiting.push({ commit, resolve });
      if (!this.draining) void this.drain();
    });
  }

  private async drain(): Promise<void> {
    this.draining = true;
    do {
      // Lets in the rest of this frame, and the writes that were queued behind the last transaction's.
      await new Promise(setImmediate);
      const group = this.waiting.splice(0, MAX_COMMITS);
      const shared = this.run(group.map(({ commit }) => commit));
      for (const { commit, resolve } of group) {
        resolve(shared.catch((error) => (group.length > 1 && wasRefused(error) ? this.run([commit]) : shared)));
      }
      await within(MAX_WAIT_MS, Promise.allSettled([shared]));
    } while (this.waiting.length > 0);
    this.draining = false;
  }
}

function mayShare({ changes, removals, checks, fill }: Commit): boolean {
  if (checks || fill || removals.length > 0 || changes.length === 0 || changes.length > MAX_KEYS) return false;
  return changes.every(({ ifVersion }) => ifVersion === undefined) && bytesOf(changes) <= MAX_BYTES;
}

function wasRefused(error: unknown): boolean {
  return error instanceof TiercacheError && error.code !== 'OUTCOME_UNKNOWN';
}
