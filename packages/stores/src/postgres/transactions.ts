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
import type { Connector, PostgresSession } from './session.ts';
import { failureOf, reasonOf, type Sql, sqlStateOf } from './sql.ts';

const MAX_ATTEMPTS = 4;
const SERIALIZATION_FAILURE = '40001';
const DEADLOCK = '40P01';
/** Well below `deadlock_timeout`: rows that only our grouping has put together must not deadlock the user's SQL. */
const SHARED_LOCK_WAIT = 'SET LOCAL lock_timeout = 20;';
const FATE_TIMEOUT_MS = 3000;
const FATE_RETRY_MS = 100;

/** What is to be done in memory, once the transaction has ended. */
export interface StagedCommit {
  committed(): Rewritten;
  abandoned(mayHaveCommitted: boolean): void;
}

export interface TransactionWork {
  readonly receipts: readonly Receipt[];
  /** It carries the writes of several callers. */
  readonly isShared: boolean;
  /** Statements that share the round trip of BEGIN. */
  first(tx: Sql): Promise<void>;
  rest(tx: Sql, xid: number): Promise<StagedCommit | undefined>;
  /** The outcome is given up for unknown. `over` resolves once the commit can no longer land. */
  onDoubt(over: Promise<unknown>): void;
}

export interface TransactionParts {
  readonly connector: Connector;
  /** Read-only by default, or the statements sent behind a BEGIN that was cancelled would commit by themselves. */
  readonly writers: Pool;
  /** Not shared with commits, which may all be stuck. */
  readonly maintenance: Pool;
  readonly schema: Schema;
  readonly lock: NodeLock;
  readonly receipts: ReceiptRows;
}

interface Failed {
  /** `cut` lost its connection before COMMIT was sent, and `in-doubt` after. */
  readonly type: 'refused' | 'cut' | 'in-doubt';
  readonly staged: StagedCommit | undefined;
  readonly error: unknown;
}

type AttemptResult = Failed | { readonly type: 'committed'; readonly staged: StagedCommit | undefined };

type CommitFate = 'landed' | 'aborted' | 'unknown';

export class TransactionRunner {
  private closed = false;

  constructor(private readonly parts: TransactionParts) {}

  async run(work: TransactionWork): Promise<Rewritten | undefined> {
    let lostConnection = false;
    for (let count = 1; ; count++) {
      const attempt: AttemptResult = await this.parts.writers.use(
        (session) => this.attempt(session, work),
        lostConnection,
      );
      if (attempt.type === 'committed') return attempt.staged?.committed();
      const { type, staged, error }: Failed = attempt;
      const fate = type === 'in-doubt' ? await this.awaitFate(work) : 'aborted';
      if (fate === 'landed') return staged?.committed();
      staged?.abandoned(fate === 'unknown');
      if (fate === 'unknown') {
        const message = `Postgres did not confirm the commit, which may or may not have been applied: ${reasonOf(error)}`;
        throw new TiercacheError('OUTCOME_UNKNOWN', message);
      }
      const state = sqlStateOf(error);
      const isRetryable = type === 'refused' ? state === DEADLOCK || state === SERIALIZATION_FAILURE : !lostConnection;
      if (!isRetryable || count === MAX_ATTEMPTS) throw failureOf(error, 'committing');
      lostConnection ||= type !== 'refused';
    }
  }

  /** Gives up settling. The next takeover waits for whatever is left. */
  close(): void {
    this.closed = true;
  }

  private async attempt(session: PostgresSession, work: TransactionWork): Promise<AttemptResult> {
    const { schema, lock, receipts } = this.parts;
    let staged: StagedCommit | undefined;
    let hasSentCommit = false;
    try {
      // The fence is read by a statement of its own, whose snapshot is taken once the lock is held.
      const [begun, written] = await Promise.allSettled([
        session.query<{ fence: string; xid: string }>(
          `BEGIN READ WRITE; SELECT pg_advisory_xact_lock_shared(${schema.commitLock});
           ${work.isShared ? SHARED_LOCK_WAIT : ''} SELECT fence, pg_current_xact_id()::xid AS xid FROM ${schema.metadataTable}`,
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

  private async awaitFate({ receipts, onDoubt }: TransactionWork): Promise<CommitFate> {
    const settled = this.determineFate(receipts[0]);
    if (await within(FATE_TIMEOUT_MS, settled)) return settled;
    onDoubt(settled);
    return 'unknown';
  }

  private async determineFate(receipt: Receipt | undefined): Promise<CommitFate> {
    const { connector, maintenance, schema, lock, receipts } = this.parts;
    while (!this.closed && lock.isActive) {
      try {
        return await maintenance.use(async (session) => {
          await connector.terminateOrphans(session);
          await session.query(`SELECT pg_advisory_xact_lock(${schema.commitLock})`);
          if (!receipt) return 'unknown';
          if (await receipts.isDurable(session, receipt)) return 'landed';
          // A successor may have deleted the receipt.
          const [row] = await session.query<{ fence: string }>(`SELECT fence FROM ${schema.metadataTable}`);
          lock.check(row?.fence ?? '');
          return 'aborted';
        });
      } catch {
        await sleep(FATE_RETRY_MS);
      }
    }
    return 'unknown';
  }
}
