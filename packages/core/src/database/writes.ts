import { keyChecksum } from '../checksum.ts';
import type { Child } from '../children/child.ts';
import type { Children } from '../children/children.ts';
import type { Context } from '../context.ts';
import { quote } from '../describe.ts';
import { entryOf, type Key, nameOf } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import { bytesOf } from '../limits.ts';
import type { Write } from '../messages.ts';
import { refuseWrite, type WriteOutcome } from '../outcomes.ts';
import type { Receipt, Storage } from '../storage.ts';
import type { Bookkeeper } from './bookkeeper.ts';
import { type Claim, Locks } from './locks.ts';
import type { Reads } from './reads.ts';
import type { Receipts } from './receipts.ts';

/**
 * `queued` behind another write; `revoking` its holders, if critical; `ready`, but waiting for a version or for the
 * previous run's leases; `settling` once the outcome is out of this class's hands, and the deadline no longer counts.
 */
type Stage = 'queued' | 'revoking' | 'ready' | 'settling';

class PendingWrite implements Claim {
  readonly keys: readonly Key[];
  /** The write as it came, and each twin that has come since. */
  readonly askers: { readonly child: Child; readonly write: Write }[] = [];
  stage: Stage = 'queued';
  blockers = 0;
  /** Whether its keys' copies may be frozen. */
  revoked = false;

  constructor(
    readonly id: string,
    readonly cache: string,
    readonly order: Write,
    readonly deadline: number,
  ) {
    this.keys = order.mutations.map(({ key }) => key);
  }

  get hasTwin(): boolean {
    return this.askers.some(({ write }) => write.retry);
  }
}

export interface WriteParts {
  readonly storage: Storage;
  readonly bookkeeper: Bookkeeper;
  readonly receipts: Receipts;
  readonly reads: Reads;
  readonly children: Children;
}

/** Takes a write through the database: lock, revoke if it is critical, commit, push, reply (R3, R4). */
export class Writes {
  private readonly pending = new Map<string, PendingWrite>();
  private readonly locks = new Locks<PendingWrite>();
  /** Writes that have just got their locks. A list, since starting one may finish it, and so unblock the next. */
  private readonly unblocked: PendingWrite[] = [];
  private bytes = 0;

  constructor(
    private readonly context: Context,
    private readonly parts: WriteParts,
  ) {}

  get size(): number {
    return this.pending.size;
  }

  get lockedKeys(): number {
    return this.locks.size;
  }

  onWrite(child: Child, write: Write, cache: string): void {
    const { bounds, counters, host, self } = this.context;
    const { receipts, children } = this.parts;
    const id = `${write.seq} ${write.client}`;
    const twin = this.pending.get(id);
    const receipt = receipts.find(write);
    if (twin || receipt) {
      counters.retriesAnswered++;
      if (receipt) children.answerWrite(child, write, outcomeOf(receipt));
      else twin?.askers.push({ child, write });
      return;
    }

    receipts.raiseFloor(write);
    const bytes = bytesOf(write.mutations);
    if (this.size >= bounds.requests || this.bytes + bytes > bounds.writeBytes || receipts.size >= bounds.receipts) {
      counters.overloads++;
      const full = failure('OVERLOADED', `${self.id} has too many writes in flight`);
      children.answerWrite(child, write, refuseWrite(write.retry, full));
      return;
    }

    const pending = new PendingWrite(id, cache, write, host.now() + write.timeoutMs);
    pending.askers.push({ child, write });
    this.pending.set(id, pending);
    this.bytes += bytes;
    const locked = write.noWait ? pending.keys.find((key) => this.hasCritWrite(key)) : undefined;
    if (locked !== undefined) this.refuse(pending, failure('CONFLICT', `a CritWrite holds ${quote(nameOf(locked))}`));
    else if (this.locks.acquire(pending)) this.unblocked.push(pending);
    else counters.writesQueued++;
    this.startUnblocked();
  }

  tick(now: number): void {
    for (const pending of this.pending.values()) {
      if (pending.stage === 'ready') this.tryCommit(pending);
      if (pending.stage === 'settling' || now < pending.deadline) continue;
      this.context.counters.writesAborted++;
      const reason = failure(
        'ABORTED',
        `the write reached its deadline ${this.waitOf(pending, now)}, and was not applied`,
      );
      this.unlock(pending, 'unchanged');
      this.refuse(pending, reason);
    }
    this.startUnblocked();
  }

  private hasCritWrite(key: Key): boolean {
    return this.locks.claimsOn(key).some(({ order }) => order.critical);
  }

  private waitOf({ stage, order }: PendingWrite, now: number): string {
    if (stage === 'queued') return 'behind another write to its key';
    if (stage === 'revoking') return "while it waited for a holder's answer or the end of its lease";
    const restarted = order.critical && !this.parts.bookkeeper.knowsEveryHolder(now);
    return restarted ? 'while the restarted database waited for its earlier leases to end' : 'waiting for the store';
  }

  private startUnblocked(): void {
    for (let next = this.unblocked.pop(); next; next = this.unblocked.pop()) {
      if (next.stage === 'queued') this.start(next);
    }
  }

  private start(pending: PendingWrite): void {
    const { receipts, reads, children } = this.parts;
    const straggler = receipts.checkAge(pending.order) ?? receipts.checkOrder(pending.order);
    if (straggler) {
      this.context.counters.stragglers++;
      this.unlock(pending, 'unchanged');
      this.refuse(pending, straggler);
    } else if (pending.order.critical) {
      pending.stage = 'revoking';
      pending.revoked = true;
      for (const key of pending.keys) reads.revoked.add(key);
      children.revoke(pending.keys, () => {
        if (pending.stage === 'revoking') this.tryCommit(pending);
      });
    } else {
      this.tryCommit(pending);
    }
  }

  private tryCommit(pending: PendingWrite): void {
    const { bookkeeper, reads, storage } = this.parts;
    const { cache, order, keys } = pending;
    const mayCommit = !order.critical || bookkeeper.knowsEveryHolder(this.context.host.now());
    const version = mayCommit ? bookkeeper.takeVersion() : undefined;
    pending.stage = version === undefined ? 'ready' : 'settling';
    if (version === undefined) return;

    const receipt = receiptOf(order, version, keys, undefined);
    reads.pause(keys, () =>
      storage.commit({ cache, mutations: order.mutations, receipt }, (error) => {
        if (error) this.onCommitFailed(pending, receipt, error);
        else this.onCommitted(pending, receipt);
        this.startUnblocked();
      }),
    );
  }

  private onCommitted(pending: PendingWrite, receipt: Receipt): void {
    const { counters } = this.context;
    const { receipts, reads, children } = this.parts;
    const { version } = receipt;
    counters.writes++;
    if (pending.order.critical) counters.criticalWrites++;
    receipts.add(receipt);
    this.unlock(pending, 'pushed');
    for (const mutation of pending.order.mutations) {
      const entry = entryOf(mutation, version);
      children.update(mutation.key, entry);
      reads.resume(mutation.key, entry);
    }
    this.finish(pending, { type: 'written', version, keep: !pending.hasTwin });
  }

  private onCommitFailed(pending: PendingWrite, receipt: Receipt, error: Failure): void {
    const { receipts, reads, children } = this.parts;
    const unknown = error.code === 'OUTCOME_UNKNOWN';
    if (error.code !== 'CONFLICT') this.reportStoreFailure(error);
    if (unknown) children.invalidate(pending.keys);
    this.unlock(pending, unknown ? 'pushed' : 'unchanged');
    for (const key of pending.keys) reads.resume(key, undefined);
    if (unknown) {
      // Only until a restart, after which the store's own receipts tell whether it was applied.
      receipts.add({ ...receipt, refusal: error });
      this.finish(pending, error);
    } else {
      this.refuse(pending, error);
    }
  }

  /** Gives up the write's locks. Frozen copies thaw with their old value unless a push has told them otherwise. */
  private unlock(pending: PendingWrite, copies: 'pushed' | 'unchanged'): void {
    if (pending.revoked) {
      for (const key of pending.keys) this.parts.reads.revoked.delete(key);
      if (copies === 'unchanged') this.parts.children.thaw(pending.keys);
    }
    for (const next of this.locks.release(pending)) this.unblocked.push(next);
  }

  /**
   * Stores the refusal, so that a retry gets the same one (R11). A write that was sent once is told at once. One with
   * a twin must wait: if the refusal were lost in a crash, the twin could yet arrive and succeed.
   */
  private refuse(pending: PendingWrite, reason: Failure): void {
    const { bookkeeper, receipts, storage } = this.parts;
    const { cache, order, hasTwin } = pending;
    pending.stage = 'settling';
    // If the write is too old, an earlier twin may have been applied, and nothing true can be stored.
    const version = receipts.checkAge(order) ? undefined : bookkeeper.takeVersion();
    if (version === undefined) {
      this.finish(pending, refuseWrite(hasTwin, reason));
      return;
    }
    if (!hasTwin) this.answer(pending, reason);
    const receipt = receiptOf(order, version, [], reason);
    storage.commit({ cache, mutations: [], receipt }, (error) => {
      if (error) this.reportStoreFailure(error);
      else receipts.add(receipt);
      this.finish(pending, refuseWrite(error !== undefined, reason));
    });
  }

  private finish(pending: PendingWrite, outcome: WriteOutcome): void {
    this.pending.delete(pending.id);
    this.bytes -= bytesOf(pending.order.mutations);
    this.answer(pending, outcome);
  }

  private answer({ askers }: PendingWrite, outcome: WriteOutcome): void {
    for (const { child, write } of askers.splice(0)) this.parts.children.answerWrite(child, write, outcome);
  }

  private reportStoreFailure({ message }: Failure): void {
    this.context.counters.storeFailures++;
    this.context.host.report({ type: 'store-failed', message });
  }
}

function receiptOf(
  { client, seq, floor }: Write,
  version: number,
  keys: readonly Key[],
  reason: Failure | undefined,
): Receipt {
  const refusal = reason && { code: reason.code, message: reason.message };
  return { client, seq, floor, version, keyChecksums: keys.map(keyChecksum), refusal };
}

/** Later writes may have followed, so the reply to a retry fills no cache. */
function outcomeOf({ version, refusal }: Receipt): WriteOutcome {
  return refusal ? failure(refusal.code, refusal.message) : { type: 'written', version, keep: false };
}
