/**
 * Which database node is the active one (R19). A session lock chooses it, but is lost with its connection, unnoticed.
 * So safety rests on the fence: a number in the ledger that each takeover raises, and that each commit checks.
 */
import { type Failure, failure, type StoreLock, type StoreMetadata, TiercacheError } from '@tiercache/core';
import type { LedgerNumber } from '../ledgers.ts';
import type { Schema } from './schema.ts';
import type { Connector, Session } from './session.ts';
import { failureOf, sqlStateOf } from './sql.ts';

const RENEWALS_PER_SILENCE = 4;

/** For how long a node may be silent before Postgres takes the lock from it. */
export function silenceFor(leaseMs: number): number {
  return Math.ceil(Math.max(2 * leaseMs, 1000));
}

export class NodeLock implements StoreLock {
  /** Resolves once another node is known to have taken over. */
  readonly deposed: Promise<void>;
  private ownFence = '';
  private onDeposed = () => {};
  private isDeposed = false;
  private session: Session | undefined;
  private holder: Session | undefined;
  /** The end of the queue for the lock's connection. */
  private last: Promise<unknown> = Promise.resolve();
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly connector: Connector,
    private readonly schema: Schema,
    private readonly silenceMs: number,
  ) {
    this.deposed = new Promise((resolve) => {
      this.onDeposed = resolve;
    });
  }

  get fence(): string {
    return this.ownFence;
  }

  /** False once another node is known to have taken over. */
  get standing(): boolean {
    return !this.isDeposed;
  }

  /** Takes the session lock, if it is free. */
  tryAcquire(): Promise<boolean> {
    return this.inTurn((session) => this.hold(session));
  }

  /** Shuts out every earlier node, and gives the ledger's numbers as they left it. */
  takeOver(): Promise<StoreMetadata> {
    const { commitLock, ledger } = this.schema;
    return this.inTurn(async (session) => {
      if (session !== this.holder) throw new Error('the connection that held the lock was lost');
      // A frozen node's open transaction would last until its timeout. Another role's has to be waited for.
      await session
        .query(
          `SELECT pg_terminate_backend(pid) FROM pg_locks
           WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (${commitLock}, 2)
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`,
        )
        .catch((error) => {
          if (sqlStateOf(error) !== '42501') throw error;
        });
      const [row] = await session.query<Record<LedgerNumber | 'fence', string>>(
        `SELECT pg_advisory_xact_lock(${commitLock});
         UPDATE ${ledger} SET fence = fence + 1
         RETURNING fence, version_ceiling AS "versionCeiling", lease_ms AS "leaseMs", horizon`,
      );
      if (!row) throw new Error('the ledger is empty');
      this.ownFence = row.fence;
      return { versionCeiling: Number(row.versionCeiling), leaseMs: Number(row.leaseMs), horizon: Number(row.horizon) };
    });
  }

  confirm(done: (error: Failure | undefined) => void): void {
    this.renew().then(
      () => done(undefined),
      (error) => done(failure('STORE_FAILED', failureOf(error, 'confirming the lock').message)),
    );
  }

  /** Throws if this node is deposed. `seen` is what a statement found the ledger's fence to be. */
  check(seen: string | undefined = this.ownFence): void {
    if (seen !== this.ownFence) {
      this.isDeposed = true;
      this.onDeposed();
    }
    if (this.isDeposed) {
      throw new TiercacheError('STORE_FAILED', `another database node has taken over ${this.connector.place}`);
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    await this.session?.close();
  }

  private renew(): Promise<void> {
    return this.inTurn(async (session) => {
      if (this.ownFence === '') {
        await session.query('SELECT');
        return;
      }
      // The fence first, so that a deposed node does not take the lock from under its successor.
      const [row] = await session.query<{ fence: string }>(`SELECT fence FROM ${this.schema.ledger}`, [], 'fence');
      this.check(row?.fence ?? '');
      if (!(await this.hold(session))) throw new Error('another session holds it');
    });
  }

  private async hold(session: Session): Promise<boolean> {
    if (session === this.holder) return true;
    const [row] = await session.query<{ held: string }>(`SELECT pg_try_advisory_lock(${this.schema.nodeLock}) AS held`);
    if (row?.held === 't') this.holder = session;
    return session === this.holder;
  }

  private inTurn<T>(work: (session: Session) => Promise<T>): Promise<T> {
    const result = this.last.then(async () => work(await this.connected()));
    const last: Promise<unknown> = result.catch(() => {}).then(() => this.last === last && this.rest());
    this.last = last;
    clearTimeout(this.timer);
    return result;
  }

  /** Keeps the lock while nobody confirms it, and lets it go once that is of no use. */
  private rest(): void {
    if (this.isDeposed) void this.close();
    if (this.closed || !this.holder) return;
    this.timer = setTimeout(() => this.confirm(() => {}), this.silenceMs / RENEWALS_PER_SILENCE).unref();
  }

  private async connected(): Promise<Session> {
    this.check();
    if (!this.closed && !this.session?.alive) {
      this.session = await this.connector.connect(this.silenceMs / 2, '');
      // Only now that the server is known to be recent enough for it.
      await this.session.query(`SET idle_session_timeout = ${this.silenceMs}`);
    }
    if (this.session && !this.closed) return this.session;
    await this.session?.close();
    throw new Error('the store is closed');
  }
}
