/**
 * Which database node is the active one (R19). A session lock chooses it, but is lost with its connection, unnoticed.
 * So safety rests on the fence: a number in the ledger that each takeover raises, and that each commit checks.
 */
import { type Failure, failure, type StoreLock, type StoreMetadata, TiercacheError } from '@tiercache/core';
import type { NumericMetadataField } from '../metadata.ts';
import type { Schema } from './schema.ts';
import type { Connector, PostgresSession } from './session.ts';
import { failureOf, sqlStateOf } from './sql.ts';

const RENEWALS_PER_TIMEOUT = 4;

/** For how long a node may be silent before Postgres takes the lock from it. */
export function idleTimeoutFor(leaseMs: number): number {
  return Math.ceil(Math.max(2 * leaseMs, 1000));
}

export class NodeLock implements StoreLock {
  /** Resolves once another node is known to have taken over. */
  readonly deposed: Promise<void>;
  private ownFence = '';
  private onDeposed = () => {};
  private isDeposed = false;
  private session: PostgresSession | undefined;
  private lockedSession: PostgresSession | undefined;
  /** The end of the queue for the lock's connection. */
  private queueTail: Promise<unknown> = Promise.resolve();
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly connector: Connector,
    private readonly schema: Schema,
    private readonly idleTimeoutMs: number,
  ) {
    this.deposed = new Promise((resolve) => {
      this.onDeposed = resolve;
    });
  }

  get fence(): string {
    return this.ownFence;
  }

  /** False once another node is known to have taken over. */
  get isActive(): boolean {
    return !this.isDeposed;
  }

  /** Takes the session lock, if it is free. */
  tryAcquire(): Promise<boolean> {
    return this.enqueue((session) => this.ensureLocked(session));
  }

  /** Shuts out every earlier node, and gives the ledger's numbers as they left it. */
  takeOver(): Promise<StoreMetadata> {
    const { commitLock, metadataTable } = this.schema;
    return this.enqueue(async (session) => {
      if (session !== this.lockedSession) throw new Error('the connection that held the lock was lost');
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
      const [row] = await session.query<Record<NumericMetadataField | 'fence', string>>(
        `SELECT pg_advisory_xact_lock(${commitLock});
         UPDATE ${metadataTable} SET fence = fence + 1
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
      throw new TiercacheError('STORE_FAILED', `another database node has taken over ${this.connector.location}`);
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    await this.session?.close();
  }

  private renew(): Promise<void> {
    return this.enqueue(async (session) => {
      if (this.ownFence === '') {
        await session.query('SELECT');
        return;
      }
      // The fence first, so that a deposed node does not take the lock from under its successor.
      const [row] = await session.query<{ fence: string }>(
        `SELECT fence FROM ${this.schema.metadataTable}`,
        [],
        'fence',
      );
      this.check(row?.fence ?? '');
      if (!(await this.ensureLocked(session))) throw new Error('another session holds it');
    });
  }

  private async ensureLocked(session: PostgresSession): Promise<boolean> {
    if (session === this.lockedSession) return true;
    const [row] = await session.query<{ held: string }>(`SELECT pg_try_advisory_lock(${this.schema.nodeLock}) AS held`);
    if (row?.held === 't') this.lockedSession = session;
    return session === this.lockedSession;
  }

  private enqueue<T>(work: (session: PostgresSession) => Promise<T>): Promise<T> {
    const result = this.queueTail.then(async () => work(await this.connected()));
    const queueTail: Promise<unknown> = result
      .catch(() => {})
      .then(() => this.queueTail === queueTail && this.onIdle());
    this.queueTail = queueTail;
    clearTimeout(this.timer);
    return result;
  }

  /** Keeps the lock while nobody confirms it, and lets it go once that is of no use. */
  private onIdle(): void {
    if (this.isDeposed) void this.close();
    if (this.closed || !this.lockedSession) return;
    this.timer = setTimeout(() => this.confirm(() => {}), this.idleTimeoutMs / RENEWALS_PER_TIMEOUT).unref();
  }

  private async connected(): Promise<PostgresSession> {
    this.check();
    if (!this.closed && !this.session?.alive) {
      this.session = await this.connector.connect(this.idleTimeoutMs / 2, '');
      // Only now that the server is known to be recent enough for it.
      await this.session.query(`SET idle_session_timeout = ${this.idleTimeoutMs}`);
    }
    if (this.session && !this.closed) return this.session;
    await this.session?.close();
    throw new Error('the store is closed');
  }
}
