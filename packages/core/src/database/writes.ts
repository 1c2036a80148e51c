import type { Child } from '../children/child.ts';
import { ChurnMap } from '../churn-map.ts';
import type { Context } from '../context.ts';
import { quote } from '../describe.ts';
import { type Key, nameOf } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { bytesOf, MAX_TIMEOUT_MS } from '../limits.ts';
import type { Write } from '../messages.ts';
import { type Applied, refuseWrite, type WriteOutcome } from '../outcomes.ts';
import type { Receipt } from '../storage.ts';
import type { CommitParts } from './committer.ts';
import { type Ending, type Holds, idOf } from './holds.ts';
import type { LoadRights } from './load-rights.ts';
import { type Asker, PendingWrite } from './pending-write.ts';
import { LAPSED, type Outcomes, Procedure } from './procedure.ts';
import { refusalOf } from './receipts.ts';
import { ridersOf, type Seat } from './riders.ts';
import { spellWrite } from './spelling.ts';
import { Turns } from './turns.ts';

export interface WriteParts extends CommitParts {
  readonly holds: Holds;
  readonly loadRights: LoadRights;
}

const ROLLED_BACK = failure('ABORTED', 'the transaction was not applied: its client rolled it back');
const BEATEN = failure('CONFLICT', 'a write came before the loaded value, or the right to load it lapsed');

/** Admits each write once (R11), gives it its turn, watches its deadline, and answers it. */
export class Writes implements Outcomes {
  private readonly pending = new ChurnMap<string, PendingWrite>();
  private readonly turns: Turns;
  private readonly procedure: Procedure;
  /** Writes whose turn has just come. A list, since starting one may finish it, and so unblock the next. */
  private readonly unblocked: PendingWrite[] = [];
  private starting = false;
  private bytes = 0;
  private ownSeq = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: WriteParts,
  ) {
    this.turns = new Turns(parts.groups);
    this.procedure = new Procedure(context, parts, this);
  }

  get size(): number {
    return this.pending.size;
  }

  get lockedKeys(): number {
    return this.turns.lockedKeys;
  }

  onWrite(child: Child, sent: Write): void {
    const { catalog, receipts, children } = this.parts;
    const write = spellWrite(catalog, sent);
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
    const asker: Asker = { write, answer };
    const id = idOf(write);
    const twin = this.pending.get(id);
    const receipt = receipts.find(write);
    if (twin || receipt) {
      this.context.counters.retriesAnswered++;
      if (receipt) asker.answer(outcomeOf(receipt));
      else if (twin) this.onTwin(twin, asker);
      return;
    }
    receipts.raiseFloor(write);
    const home = catalog.homeOf(write);
    const refusal = typeof home === 'string' ? this.checkRoom(write, home) : home;
    if (refusal) asker.answer(refusal);
    else if (typeof home === 'string') this.admit(id, asker, home, this.namedGroups(write));
  }

  /** A write of some groups, on the database's own behalf. */
  invalidate(groups: readonly string[], critical: boolean, done: (error: Failure | undefined) => void): void {
    const { bookkeeper, catalog } = this.parts;
    const { version: since } = bookkeeper;
    const client = `${this.context.self.id} ${bookkeeper.firstVersion}`;
    const content = { critical, noWait: false, mutations: [], invalidates: groups[0] };
    const numbers = { id: 0, timeoutMs: MAX_TIMEOUT_MS, seq: ++this.ownSeq, floor: this.ownSeq, since };
    const write: Write = { type: 'write', client, retry: false, ...numbers, ...content };
    const answer = (outcome: WriteOutcome) => done(outcome.type === 'failure' ? outcome : undefined);
    this.admit(idOf(write), { write, answer }, catalog.anyCache(), groups);
  }

  tick(now: number): void {
    for (const write of this.pending.values()) {
      if (write.stage === 'ready') this.procedure.proceed(write);
      else if (write.stage === 'lapsed') this.procedure.forfeit(write);
      const { stage } = write;
      if (stage === 'settling' || stage === 'prepared' || stage === 'lapsed' || now < write.deadline) continue;
      this.context.counters.writesAborted++;
      this.onFailed(write, failure('ABORTED', `the write reached its deadline ${WAITS[stage]}, and was not applied`));
    }
  }

  board(leader: PendingWrite): Seat[] {
    const { catalog, bookkeeper } = this.parts;
    // A source behind the store must hear of each write, and a store that is not durable has no flush to share.
    const { durable, readThrough } = catalog.rules(leader.home);
    if (!durable || readThrough) return [];
    const riders = ridersOf(leader, this.turns.queueOf(leader), (write) =>
      this.checkStraggler(write) ? undefined : bookkeeper.takeVersion(),
    );
    for (const { write } of riders) {
      write.stage = 'settling';
      write.reach = leader.reach;
    }
    this.context.counters.writesCombined += riders.length;
    return riders;
  }

  onPrepared(write: PendingWrite): void {
    this.context.counters.transactionsPrepared++;
    this.parts.holds.limit(write.id, this.context.host.now() + (write.prepareMs ?? 0));
    this.answer(write, { type: 'prepared' });
  }

  onRemoved(write: PendingWrite, dependents: readonly Key[]): void {
    this.startAll(this.turns.letGo(write, dependents));
  }

  onApplied(write: PendingWrite, applied: Applied): void {
    const { counters } = this.context;
    counters.writes++;
    if (write.order.critical) counters.criticalWrites++;
    counters.dependentsRemoved += write.reach.dependents.size;
    // A row may also be cached under another spelling, by another cache of its table, or in a query's result.
    const alone = write.reach.dependents.size === 0 && !this.parts.catalog.rules(write.home).spell;
    // The reply may list holders, so it must leave before the next write's revokes.
    const { version, keep, expiresAt } = applied;
    const isFirst = !write.hasTwin;
    this.finish(write, { type: 'written', version, keep: keep && isFirst, expiresAt, alone: alone && isFirst });
    this.release(write);
  }

  onFailed(write: PendingWrite, reason: Failure): void {
    write.stage = 'settling';
    this.procedure.thaw(write);
    if (this.parts.receipts.find(write.order)) this.finish(write, reason);
    else this.refuse(write, reason);
    this.release(write);
  }

  private onTwin(pending: PendingWrite, asker: Asker): void {
    pending.askers.push(asker);
    if (pending.prepareMs !== undefined && asker.write.transaction?.prepareMs === undefined) {
      pending.prepareMs = undefined;
      this.parts.holds.remove(pending.id);
      if (pending.stage === 'prepared') this.procedure.proceed(pending);
    } else if (pending.stage === 'prepared') {
      this.answer(pending, { type: 'prepared' });
    }
  }

  private checkRoom(write: Write, home: string): WriteOutcome | undefined {
    const { bounds, counters, self } = this.context;
    const { catalog, receipts, groups } = this.parts;
    if (!write.retry && receipts.isTooOld(write, catalog.rules(home).durable)) {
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

  private admit(id: string, asker: Asker, home: string, named: readonly string[]): void {
    const order = asker.write;
    const write = new PendingWrite(id, home, asker, this.context.host.now() + order.timeoutMs, named);
    this.pending.set(write.id, write);
    this.bytes += bytesOf(order.mutations);
    if (write.prepareMs !== undefined) this.hold(write);

    const locked = order.noWait ? write.writtenKeys.find((key) => this.turns.hasCritWrite(key)) : undefined;
    if (locked !== undefined) {
      this.onFailed(write, failure('CONFLICT', `a CritWrite holds ${quote(nameOf(locked))}`));
    } else if (this.turns.join(write, this.pending)) {
      this.startAll([write]);
    } else if (write.isFill) {
      // Whatever it would wait for is about to beat it.
      this.onFailed(write, BEATEN);
    } else {
      this.context.counters.writesQueued++;
    }
  }

  private hold(write: PendingWrite): void {
    this.parts.holds.add(write.id, (ending: Ending) => {
      const lapsed = ending.lapsed || ending.error !== undefined;
      if (lapsed && write.stage === 'prepared') this.procedure.forfeit(write);
      else if (write.stage !== 'settling') this.onFailed(write, lapsed ? LAPSED : ROLLED_BACK);
    });
  }

  private startAll(writes: readonly PendingWrite[]): void {
    for (const write of writes) this.unblocked.push(write);
    if (this.starting) return;
    this.starting = true;
    for (let next = this.unblocked.pop(); next; next = this.unblocked.pop())
      if (next.stage === 'queued') this.start(next);
    this.starting = false;
  }

  private start(write: PendingWrite): void {
    const { loadRights } = this.parts;
    const { order } = write;
    const straggler = this.checkStraggler(write);
    if (straggler) this.context.counters.stragglers++;
    const beaten = order.mutations.some(
      ({ key }) => order.loadToken !== undefined && !loadRights.isValid(key, order.loadToken),
    );
    const refusal = straggler ?? (beaten ? BEATEN : undefined);
    if (refusal) this.onFailed(write, refusal);
    else this.procedure.start(write);
  }

  private checkStraggler(write: PendingWrite): Failure | undefined {
    return this.checkAge(write) ?? this.parts.receipts.checkOrder(write.order);
  }

  private checkAge({ order, home }: PendingWrite): Failure | undefined {
    return this.parts.receipts.checkAge(order, this.parts.catalog.rules(home).durable);
  }

  /** Lets go of all that the write held, and ends the loads that it has made out of date (R16). */
  private release(write: PendingWrite): void {
    const { holds, loadRights } = this.parts;
    const { loadToken, clears, transaction } = write.order;
    const next = this.turns.leave(write);
    if (transaction) holds.remove(write.id);
    if (loadToken !== undefined) for (const key of write.writtenKeys) loadRights.finish(key, loadToken);
    else if (write.tookEffect) loadRights.beat(write.writtenKeys, write.reach.groups, clears);
    this.startAll(next);
  }

  /**
   * Stores the refusal, so that a retry gets the same one (R11). A write that was sent once is told at once. One with
   * a twin must wait: if the refusal were lost in a crash, the twin could yet arrive and succeed.
   */
  private refuse(write: PendingWrite, reason: Failure): void {
    const { bookkeeper, receipts, storage } = this.parts;
    const { home: cache, order, hasTwin } = write;
    // If the write is too old, an earlier twin may have been applied, and nothing true can be stored.
    const version = this.checkAge(write) ? undefined : bookkeeper.takeVersion();
    if (version === undefined) {
      this.finish(write, refuseWrite(hasTwin, reason));
      return;
    }
    if (!hasTwin) this.answer(write, reason);
    const receipt = refusalOf(order, version, reason);
    const now = bookkeeper.clusterTime();
    storage.commit({ cache, now, changes: [], removals: [], fill: false, receipt }, (error) => {
      if (error) this.context.reportStoreFailure(error);
      else receipts.add(receipt);
      this.finish(write, refuseWrite(error !== undefined, reason));
    });
  }

  private finish(write: PendingWrite, outcome: WriteOutcome): void {
    this.pending.delete(write.id);
    this.bytes -= bytesOf(write.order.mutations);
    this.answer(write, outcome);
  }

  private answer(write: PendingWrite, outcome: WriteOutcome): void {
    const { askers } = write;
    write.askers = [];
    for (const asker of askers) asker.answer(outcome);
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
