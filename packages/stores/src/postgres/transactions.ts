/**
 * Runs a commit as one fenced transaction, and finds out how it ended. A COMMIT whose connection is lost may still land,
 * even much later. It is settled in three steps: end its backend, take the commit lock exclusively, which proves that
 * the transaction is over, and look for its receipt.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { type Receipt, type Rewritten, TiercacheError } from '@tiercache/core';
import { within } from '../within.ts';
import type { NodeLock } from './lock.ts';
import type { Pool } from './pool.ts';
import type { ReceiptRows } from './receipts.ts';
import type { Schema } from './schema.ts';
import type { Connector, Session } from './session.ts';
import { failureOf, reasonOf, type Sql, sqlStateOf } from './sql.ts';

const MAX_ATTEMPTS = 4;
const SERIALIZATION_FAILURE = '40001';
const DEADLOCK = '40P01';
/** Well below `deadlock_timeout`: rows that only our grouping has put together must not deadlock the user's SQL. */
const SHARED_LOCK_WAIT = 'SET LOCAL lock_timeout = 20;';
const SETTLE_MS = 3000;
const SETTLE_PAUSE_MS = 100;

/** What is to be done in memory, once the transaction has ended. */
export interface Staged {
  committed(): Rewritten;
  abandoned(mayHaveCommitted: boolean): void;
}

export interface Work {
  readonly receipts: readonly Receipt[];
  /** It carries the writes of several callers. */
  readonly isShared: boolean;
  /** Statements that share the round trip of BEGIN. */
  first(tx: Sql): Promise<void>;
  rest(tx: Sql, xid: number): Promise<Staged | undefined>;
  /** The outcome is given up for unknown. `over` resolves once the commit can no longer land. */
  onDoubt(over: Promise<unknown>): void;
}

export interface TransactionParts {
  readonly connector: Connector;
  /** Read-only by default, or the statements sent behind a BEGIN that was cancelled would commit by themselves. */
  readonly writers: Pool;
  /** Not shared with commits, which may all be stuck. */
  readonly chores: Pool;
  readonly schema: Schema;
  readonly lock: NodeLock;
  readonly receipts: ReceiptRows;
}

interface Failed {
  /** `cut` lost its connection before COMMIT was sent, and `in-doubt` after. */
  readonly type: 'refused' | 'cut' | 'in-doubt';
  readonly staged: Staged | undefined;
  readonly error: unknown;
}

type Attempt = Failed | { readonly type: 'committed'; readonly staged: Staged | undefined };

type Verdict = 'landed' | 'aborted' | 'unknown';

export class Transactions {
  private closed = false;

  constructor(private readonly parts: TransactionParts) {}

  async run(work: Work): Promise<Rewritten | undefined> {
    let wasCut = false;
    for (let count = 1; ; count++) {
      const attempt: Attempt = await this.parts.writers.use((session) => this.attempt(session, work), wasCut);
      if (attempt.type === 'committed') return attempt.staged?.committed();
      const { type, staged, error }: Failed = attempt;
      const verdict = type === 'in-doubt' ? await this.awaitVerdict(work) : 'aborted';
      if (verdict === 'landed') return staged?.committed();
      staged?.abandoned(verdict === 'unknown');
      if (verdict === 'unknown') {
        const message = `Postgres did not confirm the commit, which may or may not have been applied: ${reasonOf(error)}`;
        throw new TiercacheError('OUTCOME_UNKNOWN', message);
      }
      const state = sqlStateOf(error);
      const mayPass = type === 'refused' ? state === DEADLOCK || state === SERIALIZATION_FAILURE : !wasCut;
      if (!mayPass || count === MAX_ATTEMPTS) throw failureOf(error, 'committing');
      wasCut ||= type !== 'refused';
    }
  }

  /** Gives up settling. The next takeover waits for whatever is left. */
  close(): void {
    this.closed = true;
  }

  private async attempt(session: Session, work: Work): Promise<Attempt> {
    const { schema, lock, receipts } = this.parts;
    let staged: Staged | undefined;
    let hasSentCommit = false;
    try {
      // The fence is read by a statement of its own, whose snapshot is taken once the lock is held.
      const [begun, written] = await Promise.allSettled([
        session.query<{ fence: string; xid: string }>(
          `BEGIN READ WRITE; SELECT pg_advisory_xact_lock_shared(${schema.commitLock});
           ${work.isShared ? SHARED_LOCK_WAIT : ''} SELECT fence, pg_current_xact_id()::xid AS xid FROM ${schema.ledger}`,
        ),
        Promise.all([work.first(session), receipts.insert(session, work.receipts)]),
      ]);
      if (begun.status === 'rejected') throw begun.reason;
      const [row] = begun.value;
      lock.check(row?.fence ?? '');
      if (written.status === 'rejected') throw written.reason;
      staged = await work.rest(session, Number(row?.xid));
      hasSentCommit = session.alive;
      // In a transaction that has failed, a bare COMMIT would roll back and report no error.
      await session.query('SELECT; COMMIT');
      return { type: 'committed', staged };
    } catch (error) {
      // A session that still answers has refused the transaction for good.
      await session.query('ROLLBACK').catch(() => session.close());
      return { type: session.alive ? 'refused' : hasSentCommit ? 'in-doubt' : 'cut', staged, error };
    }
  }

  private async awaitVerdict({ receipts, onDoubt }: Work): Promise<Verdict> {
    const settled = this.settle(receipts[0]);
    if (await within(SETTLE_MS, settled)) return settled;
    onDoubt(settled);
    return 'unknown';
  }

  private async settle(receipt: Receipt | undefined): Promise<Verdict> {
    const { connector, chores, schema, lock, receipts } = this.parts;
    while (!this.closed && lock.standing) {
      try {
        return await chores.use(async (session) => {
          await connector.endStrays(session);
          await session.query(`SELECT pg_advisory_xact_lock(${schema.commitLock})`);
          if (!receipt) return 'unknown';
          if (await receipts.isDurable(session, receipt)) return 'landed';
          // A successor may have deleted the receipt.
          const [row] = await session.query<{ fence: string }>(`SELECT fence FROM ${schema.ledger}`);
          lock.check(row?.fence ?? '');
          return 'aborted';
        });
      } catch {
        await sleep(SETTLE_PAUSE_MS);
      }
    }
    return 'unknown';
  }
}
