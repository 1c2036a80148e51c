/**
 * Turns commits into transactions.
 *
 * Flushing is the slow step, so all the commits that arrive during one flush share the next transaction, up to a limit
 * on its size. Each commit's conditions are checked before any of its edits is planned, so a conflict fails only its
 * own commit. This is the path of every write: it makes no promise and no closure for a commit.
 */
import { type Commit, type CommitListener, checkKey, conflictOf, type Failure, type Receipt } from '@tiercache/core';
import { failureOf, unlessExpired } from '../store.ts';
import { BYTES_PER_WORK, type Draft, WORK_PER_TURN } from './draft.ts';
import type { EntryTable } from './entries.ts';
import type { Environment } from './environment.ts';
import type { ReceiptTable } from './receipts.ts';

/** The commits that share a transaction. The arrays are parallel. */
class CommitGroup {
  readonly commits: Commit[] = [];
  readonly indexes: number[] = [];
  readonly listeners: CommitListener[] = [];
  /** Why each commit was left out of the transaction, if it was. */
  readonly refusals: (Failure | undefined)[] = [];
  work = 0;

  finish(error: Failure | undefined): void {
    for (let i = 0; i < this.commits.length; i++) {
      (this.listeners[i] as CommitListener)(this.indexes[i] as number, this.refusals[i] ?? error);
    }
  }
}

export class Committer {
  /** The group that new commits join. Its transaction has not been planned yet. */
  private open: CommitGroup | undefined;

  constructor(
    private readonly environment: Environment,
    private readonly table: EntryTable,
    private readonly receipts: ReceiptTable,
  ) {}

  add(commit: Commit, index: number, done: CommitListener): void {
    this.open ??= this.startGroup();
    const group = this.open;
    group.commits.push(commit);
    group.indexes.push(index);
    group.listeners.push(done);
    group.work += workOf(commit);
    if (group.work >= WORK_PER_TURN) this.endGroup();
  }

  /** Makes later commits wait for whatever transaction is asked for next. */
  endGroup(): void {
    this.open = undefined;
  }

  private startGroup(): CommitGroup {
    const group = new CommitGroup();
    const finish = (error: Failure | undefined) => {
      if (this.open === group) this.endGroup();
      group.finish(error);
    };
    this.table
      .transact((draft) => {
        if (this.open === group) this.endGroup();
        this.environment.read(() => this.plan(draft, group));
      })
      .then(
        () => finish(undefined),
        (error) => finish(failureOf(error, 'OUTCOME_UNKNOWN')),
      );
    return group;
  }

  private plan(draft: Draft, { commits, refusals }: CommitGroup): void {
    const receipts: Receipt[] = [];
    for (const commit of commits) {
      const refusal = this.check(commit);
      refusals.push(refusal);
      if (refusal) continue;
      const { changes, removals } = commit;
      if (removals.length > 0) {
        const keys = new Set(removals);
        for (const { key } of changes) keys.delete(key);
        for (const key of keys) this.table.remove(draft, key);
      }
      for (const change of changes) {
        if (change.kind === 'missing') this.table.remove(draft, change.key);
        else this.table.put(draft, change.key, change);
      }
      collectReceipts(commit, receipts);
    }
    this.receipts.add(draft, receipts);
  }

  /** The keys are checked too. If LMDB refused one in the middle of a transaction, the earlier edits would be applied. */
  private check({ changes, removals, now }: Commit): Failure | undefined {
    for (const key of removals) {
      const problem = checkKey(key);
      if (problem) return problem;
    }
    for (const { key, ifVersion } of changes) {
      const problem = checkKey(key) ?? (ifVersion === undefined ? undefined : this.checkVersion(key, ifVersion, now));
      if (problem) return problem;
    }
    return undefined;
  }

  private checkVersion(key: string, expected: number, now: number): Failure | undefined {
    try {
      const entry = this.environment.read(() => this.table.headerOf(key));
      const actual = unlessExpired(entry, now)?.version ?? 0;
      return actual === expected ? undefined : conflictOf(key, expected, actual);
    } catch (error) {
      return failureOf(error, 'STORE_FAILED');
    }
  }
}

function workOf({ changes, removals }: Commit): number {
  let work = 1 + 2 * removals.length;
  for (const { data, tags } of changes)
    work += 1 + data.length / BYTES_PER_WORK + (tags ? 4 + 2 * tags.dependsOn.length : 0);
  return work;
}

function collectReceipts({ superseded, receipt }: Commit, into: Receipt[]): void {
  if (superseded) for (const earlier of superseded) collectReceipts(earlier, into);
  if (receipt) into.push(receipt);
}
