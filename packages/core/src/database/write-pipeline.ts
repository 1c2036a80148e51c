import type { Context } from '../context.ts';
import type { Check, Key } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { type Applied, conflictOf, type ReadOutcome } from '../outcomes.ts';
import type { AdmittedWrite } from './admitted-write.ts';
import type { CoalescedWrite } from './coalescing.ts';
import { type CommitParts, Committer } from './committer.ts';

export const LAPSED = failure(
  'ABORTED',
  'the transaction was not applied: its client fell silent or took too long to commit, or the database restarted',
);

interface Removals {
  readonly first: readonly Key[];
  readonly together: readonly Key[];
}

const NO_REMOVALS: Removals = { first: [], together: [] };

export interface PipelineListener {
  /** The write is about to commit. Gives those that go with it (R23). */
  coalesce(write: AdmittedWrite): CoalescedWrite[];
  onPrepared(write: AdmittedWrite): void;
  onRemoved(write: AdmittedWrite, dependents: readonly Key[]): void;
  onApplied(write: AdmittedWrite, applied: Applied): void;
  onFailed(write: AdmittedWrite, reason: Failure): void;
}

/**
 * The steps of a write whose turn has come: check, freeze, wait if it is only to be prepared, remove its dependents,
 * commit (R4, R15, R17). Before `settling`, a write may be ended from outside between any two steps.
 *
 * Dependents in the write's own store go in its commit. The others go first: after a crash in between, an entry that
 * was removed for nothing costs a miss, where one that was left would be stale. They leave the index of groups
 * last: if the write fails half way, the next one must still find its way through them to what depends on them.
 */
export class WritePipeline {
  private readonly committer: Committer;

  constructor(
    private readonly context: Context,
    private readonly parts: CommitParts,
    private readonly listener: PipelineListener,
  ) {
    this.committer = new Committer(context, parts);
  }

  start(write: AdmittedWrite): void {
    write.affected = this.parts.groups.affectedBy(write.groupWritingMutations, write.namedGroups);
    // The store's own test of `ifVersion` comes too late for a prepare, and for dependents that go first.
    const early = write.request.transaction !== undefined || this.removals(write).first.length > 0;
    const checks = early ? write.conditions : [];
    write.stage = 'checking';
    if (checks.length === 0 || this.lostPreparedState(write)) this.freeze(write);
    else this.check(write, checks);
  }

  /** Goes on from `ready` or `prepared`, if it may. */
  proceed(write: AdmittedWrite): void {
    if (write.request.critical && !this.parts.versions.knowsEveryHolder(this.context.host.now())) {
      write.stage = 'ready';
    } else if (this.lostPreparedState(write)) {
      this.abandonPrepared(write);
    } else if (write.prepareMs !== undefined) {
      write.stage = 'prepared';
      this.listener.onPrepared(write);
    } else {
      write.stage = 'settling';
      this.commit(write);
    }
  }

  /**
   * Finishes a prepared transaction without its client, which may have committed its own database by now. A durable
   * store is the truth, and stays as it was. Any other only mirrors that database, and gives up the keys.
   */
  abandonPrepared(write: AdmittedWrite): void {
    write.stage = 'settling';
    const mirrors = !this.parts.catalog.rules(write.commitCache).durable;
    write.tookEffect = mirrors;
    const keys = mirrors ? [...write.affected.dependents, ...write.writtenKeys] : [];
    this.committer.remove(keys, false, (error) => {
      if (error) {
        write.stage = 'lapsed';
      } else {
        this.retire(keys, this.parts.versions.version);
        this.listener.onFailed(write, LAPSED);
      }
    });
  }

  thaw(write: AdmittedWrite): void {
    this.committer.thaw(write.frozen);
  }

  /**
   * A commit that found no prepared twin, so the database has restarted since. Others may have written in between, and
   * only a durable store can put the two in order: the order that a mirror must follow is the application's.
   */
  private lostPreparedState({ request, commitCache }: AdmittedWrite): boolean {
    return request.transaction?.wasPrepared === true && !this.parts.catalog.rules(commitCache).durable;
  }

  private check(write: AdmittedWrite, checks: readonly Check[]): void {
    let waiting = checks.length;
    for (const check of checks) {
      // What a read-through store remembers may be out of date, and its commit may not look again.
      this.parts.reads.read(check.key, true, (outcome) => {
        if (write.stage !== 'checking') return;
        const problem = evaluateCheck(check, outcome);
        if (problem) this.listener.onFailed(write, problem);
        else if (--waiting === 0) this.freeze(write);
      });
    }
  }

  private freeze(write: AdmittedWrite): void {
    const { groups, children } = this.parts;
    write.stage = 'revoking';
    if (!write.request.critical) {
      this.proceed(write);
      return;
    }
    const { dependents } = write.affected;
    const withFormer =
      groups.formerSize > 0
        ? groups.affectedBy(write.groupWritingMutations, write.namedGroups, 'former').dependents
        : [];
    const former = [...withFormer].filter((key) => !dependents.has(key) && children.isHeld(key));
    this.context.counters.formerDependentsRevoked += former.length;
    write.frozen = [...write.writtenKeys, ...dependents];
    this.committer.freeze(write.frozen, former, () => write.stage === 'revoking' && this.proceed(write));
  }

  private commit(write: AdmittedWrite): void {
    const { commitCache: cache, request, taggings } = write;
    const { transaction, invalidates, clears } = request;
    if (transaction && request.mutations.length === 0) {
      this.listener.onApplied(write, { type: 'written', version: this.parts.versions.version, keep: false });
      return;
    }
    const { first, together: removals } = this.removals(write);
    const mutations = transaction
      ? request.mutations.map((each) => ({ ...each, ifVersion: undefined }))
      : request.mutations;
    const { catalog } = this.parts;
    const checks =
      transaction && write.conditions.filter(({ key }) => catalog.rulesOf(key).store === catalog.rules(cache).store);
    // For these two, the removals are the write, and some may have been made.
    const onlyRemoves = invalidates !== undefined || clears !== undefined;
    // Until it boards, which it does not if no version is to be had.
    let members: CoalescedWrite[] = [{ write, version: 0 }];
    const coalesce = (version: number) => {
      const coalesced = this.listener.coalesce(write);
      members = [{ write, version }, ...coalesced];
      return coalesced;
    };

    write.tookEffect = first.length > 0 || onlyRemoves;
    this.removeFirst(first, clears, (error) => {
      if (error) return this.listener.onFailed(write, reasonOf(error, onlyRemoves));
      const removedBy = this.parts.versions.version;
      if (first.length > 0) this.listener.onRemoved(write, first);
      this.committer.commit({ cache, mutations, removals, taggings, order: request, coalesce, checks }, (outcome) => {
        if (outcome.type === 'written') this.retire(first, removedBy);
        for (const member of members) this.settle(member, outcome, onlyRemoves);
      });
    });
  }

  private settle({ write, version }: CoalescedWrite, outcome: Applied | Failure, onlyRemoves: boolean): void {
    write.tookEffect ||= outcome.type === 'written' || outcome.code !== 'CONFLICT';
    if (outcome.type === 'failure')
      this.listener.onFailed(write, reasonOf(outcome, onlyRemoves || outcome.code === 'OUTCOME_UNKNOWN'));
    else if (version === outcome.version) this.listener.onApplied(write, outcome);
    else this.listener.onApplied(write, { type: 'written', version, keep: false });
  }

  private retire(keys: readonly Key[], version: number): void {
    for (const key of keys) this.parts.groups.retire(key, version);
  }

  private removeFirst(dependents: readonly Key[], clears: string | undefined, done: (error?: Failure) => void): void {
    if (dependents.length === 0 && clears === undefined) done();
    else
      this.committer.remove(dependents, false, (error) =>
        error || clears === undefined ? done(error) : this.clear(clears, done),
      );
  }

  /** A cache's keys are those that its store keeps or is loading, and those of which copies may still be about. */
  private clear(cache: string, done: (error?: Failure) => void): void {
    const { storage, reads } = this.parts;
    const keys = reads.keysInUse([cache]);
    this.context.counters.clears++;
    storage.keys(cache, (error, kept = []) => {
      for (const key of kept) keys.add(key);
      if (error) done(error);
      else this.committer.remove([...keys], true, done);
    });
  }

  private removals({ commitCache, request, affected }: AdmittedWrite): Removals {
    if (affected.dependents.size === 0) return NO_REMOVALS;
    const { catalog } = this.parts;
    const { store, readThrough } = catalog.rules(commitCache);
    const split = { first: [] as Key[], together: [] as Key[] };
    // A `clear` takes many commits, and a write through to a source can half succeed.
    const atomic = request.clears === undefined && !readThrough;
    for (const key of affected.dependents)
      split[atomic && catalog.rulesOf(key).store === store ? 'together' : 'first'].push(key);
    return split;
  }
}

function reasonOf({ code, message }: Failure, unsure: boolean): Failure {
  return failure(unsure ? 'OUTCOME_UNKNOWN' : code === 'OUTCOME_UNKNOWN' ? 'STORE_FAILED' : code, message);
}

function evaluateCheck({ key, version }: Check, outcome: ReadOutcome): Failure | undefined {
  if (outcome.type === 'failure') return outcome;
  const actual = outcome.entry.kind === 'missing' ? 0 : outcome.entry.version;
  return actual === version ? undefined : conflictOf(key, version, actual);
}
