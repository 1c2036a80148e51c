import pg from 'pg';
import type { Sql } from '../sql.ts';

/** The longest wait for a connection, or for the answer to a statement. */
export const STREAM_TIMEOUT_MS = 5000;

export function createClient(url: string, config: pg.ClientConfig & { replication?: 'database' }): pg.Client {
  const client = new pg.Client({
    connectionString: url,
    connectionTimeoutMillis: STREAM_TIMEOUT_MS,
    types: { getTypeParser: () => String },
    ...config,
  });
  // The event can be ignored, because any query in flight rejects with the same error.
  return client.on('error', () => {});
}

/** Sends Terminate if it can, and then destroys the socket without waiting for a server that may be gone. */
export function disconnect(client: pg.Client): void {
  const { stream } = client.connection;
  if (stream.writable) client.connection.end();
  setImmediate(() => stream.destroy());
}

/** The stream's own SQL connection, which a busy pool cannot starve. After a failure, the next query reconnects. */
export class ControlConnection implements Sql {
  private client: pg.Client | undefined;
  private closed = false;

  constructor(private readonly url: string) {}

  /** The caller must run only one query at a time. */
  async query<Row>(text: string, values: readonly unknown[] = [], name?: string): Promise<Row[]> {
    if (this.closed) throw new Error('the connection is closed');
    try {
      const client = this.client ?? (await this.connect());
      return (await client.query({ text, values: [...values], ...(name && { name }) })).rows;
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  close(): void {
    this.closed = true;
    this.discard();
  }

  private async connect(): Promise<pg.Client> {
    const client = createClient(this.url, { application_name: 'tiercache marker', query_timeout: STREAM_TIMEOUT_MS });
    this.client = client.on('error', () => this.client === client && this.discard());
    await client.connect();
    // A marker must be flushed to be streamed, but has no reason to wait for a synchronous standby.
    await client.query(`
      SET synchronous_commit = local; SET statement_timeout = ${STREAM_TIMEOUT_MS - 1000}; SET jit = off;
      SET default_transaction_isolation = 'read committed'`);
    return client;
  }

  private discard(): void {
    if (this.client) disconnect(this.client);
    this.client = undefined;
  }
}
