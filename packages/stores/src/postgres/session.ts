/** Connections to Postgres. All have the same settings, and every statement has a deadline, so that none can hang. */
import { TiercacheError } from '@tiercache/core';
import pg from 'pg';
import { locationOf, reasonOf, type Sql, sqlStateOf } from './sql.ts';

/**
 * The client's deadline is this much later than the server's timeout. The server's should fire first, because it leaves
 * the connection usable and its error says what was being waited for.
 */
const DEADLINE_MARGIN_MS = 1000;
const OLDEST_SERVER = 140_000;
const AS_TEXT = { getTypeParser: () => (text: unknown) => text };

/**
 * Overrides the defaults of the server, role and URL, so that a value always has the same text and a commit is flushed.
 */
const settingsFor = (timeoutMs: number) => `
  SET client_encoding = 'UTF8'; SET TimeZone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET IntervalStyle = 'postgres';
  SET extra_float_digits = 3; SET bytea_output = 'hex'; SET default_transaction_isolation = 'read committed';
  SET statement_timeout = ${timeoutMs}; SET lock_timeout = ${timeoutMs};
  SET idle_in_transaction_session_timeout = ${Math.max(timeoutMs, DEADLINE_MARGIN_MS)};
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
  SELECT pid, backend_start AS start, current_setting('server_version_num') AS release
  FROM pg_stat_get_activity(pg_backend_pid())`;

/** Identifies a server process. The start time is needed because a pid may be reused. */
interface Backend {
  readonly pid: string;
  readonly start: string;
}

/**
 * One connection. It is pipelined: statements sent without waiting for each other share a round trip, and run in order.
 */
export class PostgresSession implements Sql {
  /** Why the connection is no longer usable. */
  private failure: unknown;
  private pending = 0;
  private deadline: NodeJS.Timeout | undefined;

  constructor(
    private readonly client: pg.Client,
    private readonly deadlineMs: number,
    private readonly onLost: () => void,
  ) {
    client.on('error', (error) => this.abandon(error));
  }

  get alive(): boolean {
    return this.failure === undefined;
  }

  async query<Row>(text: string, values: readonly unknown[] = [], name?: string): Promise<Row[]> {
    if (!this.alive) throw this.failure;
    if (this.pending++ === 0) {
      const silence = () => this.abandon(new Error(`the server gave no answer for ${this.deadlineMs} ms`));
      this.deadline = setTimeout(silence, this.deadlineMs);
    }
    try {
      const result = await this.client.query({ text, values: [...values], ...(name && { name }) });
      return ([result].flat().at(-1)?.rows ?? []) as Row[];
    } catch (error) {
      if (endsSession(error)) this.abandon(error);
      throw this.failure ?? error;
    } finally {
      if (--this.pending === 0) clearTimeout(this.deadline);
      else this.deadline?.refresh();
    }
  }

  /** Resolves once the server has released the session's locks, or after a deadline if the server does not answer. */
  async close(): Promise<void> {
    if (!this.alive) return;
    this.failure = new Error('the connection is closed');
    const timer = setTimeout(() => this.client.connection.stream.destroy(), DEADLINE_MARGIN_MS);
    await this.client.end();
    clearTimeout(timer);
  }

  private abandon(error: unknown): void {
    if (!this.alive) return;
    this.failure = error;
    this.client.connection.stream.destroy();
    this.onLost();
  }
}

export class Connector {
  readonly location: string;
  /** The backends of lost connections. Such a backend may still be running, holding locks or waiting to commit. */
  private readonly orphanedBackends = new Set<Backend>();

  constructor(private readonly url: string) {
    this.location = locationOf(url);
  }

  async connect(timeoutMs: number, settings: string): Promise<PostgresSession> {
    const deadlineMs = Math.ceil(timeoutMs) + DEADLINE_MARGIN_MS;
    const client = new pg.Client({
      connectionString: this.url,
      application_name: 'tiercache',
      connectionTimeoutMillis: deadlineMs,
      keepAlive: true,
      pipeline: true,
      types: AS_TEXT,
    });
    let backend: (Backend & { release: string }) | undefined;
    const session = new PostgresSession(client, deadlineMs, () => backend && this.orphanedBackends.add(backend));
    try {
      await client.connect();
      [backend] = await session.query<Backend & { release: string }>(
        `${settings}; ${settingsFor(Math.ceil(timeoutMs))}`,
      );
      if (Number(backend?.release) < OLDEST_SERVER) {
        throw new TiercacheError('INVALID', `${this.location} is too old: tiercache needs Postgres 14 or later`);
      }
      await this.terminateOrphans(session);
      return session;
    } catch (error) {
      await session.close();
      throw error;
    }
  }

  async terminateOrphans(sql: Sql): Promise<void> {
    const orphanedBackends = [...this.orphanedBackends];
    if (orphanedBackends.length === 0) return;
    await sql.query(
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
       WHERE (pid, backend_start) IN (SELECT * FROM unnest($1::int[], $2::timestamptz[]))`,
      [orphanedBackends.map(({ pid }) => pid), orphanedBackends.map(({ start }) => start)],
    );
    for (const orphan of orphanedBackends) this.orphanedBackends.delete(orphan);
  }

  /**
   * Converts a failure at startup. The code is `INVALID` if a retry cannot help: a bad URL, login, database or
   * privilege.
   */
  startupError(error: unknown): TiercacheError {
    if (error instanceof TiercacheError) return error;
    const reason = reasonOf(error);
    const isPermanent = /^(28|3D|42501)/.test(sqlStateOf(error) ?? '') || /^SASL|^Invalid URL/.test(reason);
    // The cause is not attached, because the driver's error for a malformed URL may contain the URL and its password.
    return new TiercacheError(isPermanent ? 'INVALID' : 'STORE_FAILED', `${this.location} cannot be used: ${reason}`);
  }
}

function endsSession(error: unknown): boolean {
  const state = sqlStateOf(error);
  if (state === undefined) return true;
  // After DDL, a prepared statement whose result has changed its type fails for as long as the session lasts.
  const isOutdated = state === '0A000' && (error as { routine?: string }).routine === 'RevalidateCachedQuery';
  return isOutdated || /^(0800|57P|25P03)/.test(state);
}
