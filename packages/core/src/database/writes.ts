import type { Child } from '../children/child.ts';
import { ChurnMap } from '../churn-map.ts';
import type { Context } from '../context.ts';
import { quote } from '../describe.ts';
import { type Key, nameOf } from '../entry.ts';
import { assert, type Failure, failure } from '../errors.ts';
import { bytesOf, MAX_TIMEOUT_MS } from '../limits.ts';
import type { Write } from '../messages.ts';
import { type Applied, refuseWrite, type WriteOutcome } from '../outcomes.ts';
import type { Receipt } from '../storage.ts';
import { AdmittedWrite, type Requester } from './admitted-write.ts';
import { canonicalizeWrite } from './canonical-keys.ts';
import { type CoalescedWrite, coalesceBehind } from './coalescing.ts';
import type { CommitParts } from './committer.ts';
import type { LoadLeases } from './load-leases.ts';
import { LockTable } from './lock-table.ts';
import { refusalOf } from './receipts.ts';
import { type ReservationEnd, type Reservations, requestIdOf } from './reservations.ts';
import { LAPSED, type PipelineListener, WritePipeline } from './write-pipeline.ts';

export interface WriteParts extends CommitParts {
  readonly reservations: Reservations;
  readonly loadLeases: LoadLeases;
}

const ROLLED_BACK = failure('ABORTED', 'the transaction was not applied: its client rolled it back');
const SUPERSEDED = failure('CONFLICT', 'a write came before the loaded value, or the right to load it lapsed');

/** Admits each write once (R11), gives it its turn, watches its deadline, and answers it. */
export class Writes implements PipelineListener {
  private readonly pending = new ChurnMap<string, AdmittedWrite>();
  private readonly locks: LockTable;
  private readonly pipeline: WritePipeline;
  /** Writes whose turn has just come. A list, baseVersion starting one may finish it, and so unblock the next. */
  private readonly unblocked: AdmittedWrite[] = [];
  private starting = false;
  private bytes = 0;
  private ownSeq = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: WriteParts,
  ) {
    this.locks = new LockTable(parts.groups);
    this.pipeline = new WritePipeline(context, parts, this);
  }

  get size(): number {
    return this.pending.size;
  }

  get lockedKeys(): number {
    return this.locks.lockedKeys;
  }

  onWrite(child: Child, sent: Write): void {
    const { catalog, receipts, children } = this.parts;
    const write = canonicalizeWrite(catalog, sent);
    if (write.type === 'failure') {
      children.answerWrite(child, sent, write);
      return;
    }
    const answer = (outcome: WriteOutcome) =>
      children.answerWrite(
        child,
        sent,
        write !== sent && outcome.type === 'written' ? { ...outcome, keep: false } : outcome,
      );
    const requester: Requester = { write, answer };
    const id = requestIdOf(write);
    const duplicate = this.pending.get(id);
    const receipt = receipts.find(write);
    if (duplicate || receipt) {
      this.context.counters.retriesAnswered++;
      if (receipt) requester.answer(outcomeOf(receipt));
      else if (duplicate) this.onDuplicate(duplicate, requester);
      return;
    }
    receipts.raiseLowWatermark(write);
    const commitCache = catalog.commitCacheOf(write);
    const refusal = typeof commitCache === 'string' ? this.checkRoom(write, commitCache) : commitCache;
    if (refusal) requester.answer(refusal);
    else if (typeof commitCache === 'string') this.admit(id, requester, commitCache, this.namedGroups(write));
  }

  /** A write of some groups, on the database's own behalf. */
  invalidate(groups: readonly string[], critical: boolean, done: (error: Failure | undefined) => void): void {
    const { versions, catalog } = this.parts;
    const { version: baseVersion } = versions;
    const client = `${this.context.self.id} ${versions.firstVersion}`;
    const content = { critical, noWait: false, mutations: [], invalidates: groups[0] };
    const numbers = { id: 0, timeoutMs: MAX_TIMEOUT_MS, seq: ++this.ownSeq, lowWatermark: this.ownSeq, baseVersion };
    const write: Write = { type: 'write', client, retry: false, ...numbers, ...content };
    const answer = (outcome: WriteOutcome) => done(outcome.type === 'failure' ? outcome : undefined);
    this.admit(requestIdOf(write), { write, answer }, catalog.anyCache(), groups);
  }

  tick(now: number): void {
    for (const write of this.pending.values()) {
      if (write.stage === 'ready') this.pipeline.proceed(write);
      else if (write.stage === 'lapsed') this.pipeline.abandonPrepared(write);
      const { stage } = write;
      if (stage === 'settling' || stage === 'prepared' || stage === 'lapsed' || now < write.deadline) continue;
      this.context.counters.writesAborted++;
      this.onFailed(write, failure('ABORTED', `the write reached its deadline ${WAITS[stage]}, and was not applied`));
    }
  }

  checkInvariants(): void {
    let bytes = 0;
    for (const write of this.pending.values()) {
      bytes += bytesOf(write.request.mutations);
      assert(write.stage !== 'queued' || write.blockers > 0, 'a write stays queued only behind another write');
      assert(
        write.stage === 'queued' || write.stage === 'settling' || write.blockers === 0,
        'a running write has its locks',
      );
    }
    assert(bytes === this.bytes, 'the bytes in flight are the sum of the admitted writes');
  }

  coalesce(leader: AdmittedWrite): CoalescedWrite[] {
    const { catalog, versions } = this.parts;
    // A source behind the store must hear of each write, and a store that is not durable has no flush to share.
    const { durable, readThrough } = catalog.rules(leader.commitCache);
    if (!durable || readThrough) return [];
    const coalesced = coalesceBehind(leader, this.locks.queueOf(leader), (write) =>
      this.checkLateArrival(write) ? undefined : versions.takeVersion(),
    );
    for (const { write } of coalesced) {
      write.stage = 'settling';
      write.affected = leader.affected;
    }
    this.context.counters.writesCombined += coalesced.length;
    return coalesced;
  }

  onPrepared(write: AdmittedWrite): void {
    this.context.counters.transactionsPrepared++;
    this.parts.reservations.setDeadline(write.id, this.context.host.now() + (write.prepareMs ?? 0));
    this.answer(write, { type: 'prepared' });
  }

  onRemoved(write: AdmittedWrite, dependents: readonly Key[]): void {
    this.startAll(this.locks.releaseDependents(write, dependents));
  }

  onApplied(write: AdmittedWrite, applied: Applied): void {
    const { counters } = this.context;
    counters.writes++;
    if (write.request.critical) counters.criticalWrites++;
    counters.dependentsRemoved += write.affected.dependents.size;
    // A row may also be cached under another spelling, by another cache of its table, or in a query's result.
    const alone = write.affected.dependents.size === 0 && !this.parts.catalog.rules(write.commitCache).canonicalKey;
    // The reply may list holders, so it must leave before the next write's revokes.
    const { version, keep, expiresAt } = applied;
    const isFirst = !write.mayHaveDuplicate;
    this.finish(write, { type: 'written', version, keep: keep && isFirst, expiresAt, noSideEffects: alone && isFirst });
    this.release(write);
  }

  onFailed(write: AdmittedWrite, reason: Failure): void {
    write.stage = 'settling';
    this.pipeline.thaw(write);
    if (this.parts.receipts.find(write.request)) this.finish(write, reason);
    else this.refuse(write, reason);
    this.release(write);
  }

  private onDuplicate(pending: AdmittedWrite, requester: Requester): void {
    pending.requesters.push(requester);
    if (pending.prepareMs !== undefined && requester.write.transaction?.prepareMs === undefined) {
      pending.prepareMs = undefined;
      this.parts.reservations.remove(pending.id);
      if (pending.stage === 'prepared') this.pipeline.proceed(pending);
    } else if (pending.stage === 'prepared') {
      this.answer(pending, { type: 'prepared' });
    }
  }

  private checkRoom(write: Write, commitCache: string): WriteOutcome | undefined {
    const { bounds, counters, self } = this.context;
    const { catalog, receipts, groups } = this.parts;
    if (!write.retry && receipts.isTooOld(write, catalog.rules(commitCache).durable)) {
      counters.writesRedated++;
      return { type: 'busy' };
    }
    const full = (what: string) => {
      counters.overloads++;
      return refuseWrite(write.retry, failure('OVERLOADED', `${self.id} has too many ${what}`));
    };
    const bytes = this.bytes + bytesOf(write.mutations);
    if (this.size >= bounds.requests || bytes > bounds.writeBytes || receipts.size >= bounds.receipts)
      return full('writes in flight');
    const tagsFull = groups.size >= bounds.taggedKeys && write.mutations.some(({ tags }) => tags);
    return tagsFull ? full('entries with a group or dependsOn') : undefined;
  }

  private namedGroups({ invalidates, clears }: Write): string[] {
    if (clears !== undefined) return this.parts.groups.groupsIn(clears);
    return invalidates === undefined ? [] : [invalidates];
  }

  private admit(id: string, requester: Requester, commitCache: string, named: readonly string[]): void {
    const request = requester.write;
    const write = new AdmittedWrite(id, commitCache, requester, this.context.host.now() + request.timeoutMs, named);
    this.pending.set(write.id, write);
    this.bytes += bytesOf(request.mutations);
    if (write.prepareMs !== undefined) this.reserve(write);

    const locked = request.noWait ? write.writtenKeys.find((key) => this.locks.hasCritWrite(key)) : undefined;
    if (locked !== undefined) {
      this.onFailed(write, failure('CONFLICT', `a CritWrite holds ${quote(nameOf(locked))}`));
    } else if (this.locks.acquire(write, this.pending)) {
      this.startAll([write]);
    } else if (write.isFill) {
      // Whatever it would wait for is about to beat it.
      this.onFailed(write, SUPERSEDED);
    } else {
      this.context.counters.writesQueued++;
    }
  }

  private reserve(write: AdmittedWrite): void {
    this.parts.reservations.add(write.id, (ending: ReservationEnd) => {
      const lapsed = ending.lapsed || ending.error !== undefined;
      if (lapsed && write.stage === 'prepared') this.pipeline.abandonPrepared(write);
      else if (write.stage !== 'settling') this.onFailed(write, lapsed ? LAPSED : ROLLED_BACK);
    });
  }

  private startAll(writes: readonly AdmittedWrite[]): void {
    for (const write of writes) this.unblocked.push(write);
    if (this.starting) return;
    this.starting = true;
    for (let next = this.unblocked.pop(); next; next = this.unblocked.pop())
      if (next.stage === 'queued') this.start(next);
    this.starting = false;
  }

  private start(write: AdmittedWrite): void {
    const { loadLeases } = this.parts;
    const { request } = write;
    const lateArrival = this.checkLateArrival(write);
    if (lateArrival) this.context.counters.stragglers++;
    const superseded = request.mutations.some(
      ({ key }) => request.loadToken !== undefined && !loadLeases.isValid(key, request.loadToken),
    );
    const refusal = lateArrival ?? (superseded ? SUPERSEDED : undefined);
    if (refusal) this.onFailed(write, refusal);
    else this.pipeline.start(write);
  }

  private checkLateArrival(write: AdmittedWrite): Failure | undefined {
    return this.checkAge(write) ?? this.parts.receipts.checkOrder(write.request);
  }

  private checkAge({ request, commitCache }: AdmittedWrite): Failure | undefined {
    return this.parts.receipts.checkAge(request, this.parts.catalog.rules(commitCache).durable);
  }

  /** Lets go of all that the write held, and ends the loads that it has made out of date (R16). */
  private release(write: AdmittedWrite): void {
    const { reservations, loadLeases } = this.parts;
    const { loadToken, clears, transaction } = write.request;
    const next = this.locks.release(write);
    if (transaction) reservations.remove(write.id);
    if (loadToken !== undefined) for (const key of write.writtenKeys) loadLeases.finish(key, loadToken);
    else if (write.tookEffect) loadLeases.supersede(write.writtenKeys, write.affected.groups, clears);
    this.startAll(next);
  }

  /**
   * Stores the refusal, so that a retry gets the same one (R11). A write that was sent once is told at once. One with
   * a twin must wait: if the refusal were lost in a crash, the twin could yet arrive and succeed.
   */
  private refuse(write: AdmittedWrite, reason: Failure): void {
    const { versions, receipts, storage } = this.parts;
    const { commitCache: cache, request, mayHaveDuplicate } = write;
    // If the write is too old, an earlier twin may have been applied, and nothing true can be stored.
    const version = this.checkAge(write) ? undefined : versions.takeVersion();
    if (version === undefined) {
      this.finish(write, refuseWrite(mayHaveDuplicate, reason));
      return;
    }
    if (!mayHaveDuplicate) this.answer(write, reason);
    const receipt = refusalOf(request, version, reason);
    const now = versions.clusterTime();
    storage.commit({ cache, now, changes: [], removals: [], fill: false, receipt }, (error) => {
      if (error) this.context.reportStoreFailure(error);
      else receipts.add(receipt);
      this.finish(write, refuseWrite(error !== undefined, reason));
    });
  }

  private finish(write: AdmittedWrite, outcome: WriteOutcome): void {
    this.pending.delete(write.id);
    this.bytes -= bytesOf(write.request.mutations);
    this.answer(write, outcome);
  }

  private answer(write: AdmittedWrite, outcome: WriteOutcome): void {
    const { requesters } = write;
    write.requesters = [];
    for (const requester of requesters) requester.answer(outcome);
  }
}

const WAITS = {
  queued: 'behind another write to its key',
  checking: 'waiting for the store',
  revoking: "while it waited for a holder's answer or the end of its lease",
  ready: 'while the restarted database waited for its earlier leases to end',
};

/** Later writes may have followed, so the reply to a retry fills no cache. */
function outcomeOf({ version, refusal }: Receipt): WriteOutcome {
  return refusal ? failure(refusal.code, refusal.message) : { type: 'written', version, keep: false };
}
