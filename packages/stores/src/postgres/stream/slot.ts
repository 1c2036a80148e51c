/**
 * A temporary slot, and the replication connection that it lives and dies with. The library's own service cannot make
 * such a slot, nor leave a silent socket, so we use only its pgoutput parser.
 */
import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import { quoteIdentifier, sqlStateOf } from '../sql.ts';
import { createClient, disconnect, STREAM_TIMEOUT_MS } from './connection.ts';
import { SLOT_PREFIX } from './prerequisites.ts';

export const SILENT = 'the replication connection has gone silent';

const STATUS_MS = 500;
/** After this long with no status, Postgres drops the slot. However busy, it answers within half of it. */
const SENDER_TIMEOUT_MS = 6000;
/** Counted in statuses, not by the clock, so that a pause of this process is not blamed on Postgres. */
const MAX_UNANSWERED = 10;
const MESSAGES_PER_TURN = 1000;

const XLOG_DATA = 0x77;
const KEEPALIVE = 0x6b;
const STATUS_UPDATE = 0x72;
const POSTGRES_EPOCH_MS = Date.UTC(2000, 0, 1);

/** Keys are printed by this session, and must read as they do in the pool's. */
const SETTINGS = `
  SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'postgres'; SET extra_float_digits = 3;
  SET bytea_output = 'hex'; SET statement_timeout = 0; SET lock_timeout = 0;
  SET wal_sender_timeout = ${SENDER_TIMEOUT_MS}; SET idle_session_timeout = ${SENDER_TIMEOUT_MS}`;

type CopyConnection = pg.Connection & { sendCopyFromChunk(chunk: Buffer): void };

export class ReplicationSlot {
  readonly name = SLOT_PREFIX + randomBytes(8).toString('hex');
  private readonly client: pg.Client;
  private timer: NodeJS.Timeout | undefined;
  private position = 0n;
  private unanswered = 0;
  private received = 0;
  private closed = false;

  /** `onBreak` may be called more than once. */
  constructor(
    url: string,
    private readonly onBreak: (error: unknown) => void,
  ) {
    this.client = createClient(url, { application_name: 'tiercache stream', replication: 'database' });
    this.client.on('error', onBreak);
  }

  async connect(): Promise<void> {
    await this.client.connect();
    this.timer = setTimeout(() => this.onBreak(new Error(SILENT)), STREAM_TIMEOUT_MS);
    await this.client.query(SETTINGS);
    await this.client.query('SET client_connection_check_interval = 1000').catch((error) => {
      // Not every platform has it. There, a slot still in the making outlives a dead node until it is made.
      if (sqlStateOf(error) === undefined) throw error;
    });
    clearTimeout(this.timer);
  }

  /** Waits for the transactions in progress. Unlike CREATE_REPLICATION_SLOT, the function notices our death meanwhile. */
  async create(): Promise<void> {
    await this.client.query(`SELECT pg_create_logical_replication_slot('${this.name}', 'pgoutput', temporary => true)`);
  }

  start(publication: string, onMessage: (bytes: Buffer) => void): void {
    if (this.closed) return;
    const { connection } = this.client;
    connection.on('copyData', ({ chunk }: { chunk: Buffer }) => {
      try {
        if (!this.closed) this.onData(chunk, onMessage);
      } catch (error) {
        this.onBreak(error);
      }
    });
    let started = false;
    connection.once('replicationStart', () => {
      started = true;
    });
    this.timer = setInterval(() => {
      if (++this.unanswered > MAX_UNANSWERED) this.onBreak(new Error(SILENT));
      else if (started) this.sendStatus(true);
    }, STATUS_MS);
    const names = quoteIdentifier(publication).replaceAll("'", "''");
    this.client
      .query(
        `START_REPLICATION SLOT ${this.name} LOGICAL 0/0 (proto_version '1', publication_names '${names}', messages 'true')`,
      )
      .then(() => this.onBreak(new Error('Postgres ended the replication stream')), this.onBreak);
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    disconnect(this.client);
  }

  private onData(chunk: Buffer, onMessage: (bytes: Buffer) => void): void {
    this.unanswered = 0;
    // The slot is never resumed, so all that has come may be acknowledged. A keepalive's position passes over the
    // changes of other tables.
    const position = chunk.readBigUInt64BE(1);
    if (position > this.position) this.position = position;
    if (chunk[0] === KEEPALIVE && chunk[17] === 1) this.sendStatus(false);
    if (chunk[0] !== XLOG_DATA) return;
    onMessage(chunk.subarray(25));
    if (++this.received % MESSAGES_PER_TURN === 0) {
      // Node.js would read megabytes of a large transaction before it ran a timer or another socket.
      const { stream } = this.client.connection;
      stream.pause();
      setImmediate(() => stream.resume());
    }
  }

  private sendStatus(wantsAnswer: boolean): void {
    const status = Buffer.alloc(34);
    status[0] = STATUS_UPDATE;
    // Written, flushed and applied.
    for (const offset of [1, 9, 17]) status.writeBigUInt64BE(this.position, offset);
    status.writeBigInt64BE(BigInt(Date.now() - POSTGRES_EPOCH_MS) * 1000n, 25);
    status[33] = Number(wantsAnswer);
    (this.client.connection as CopyConnection).sendCopyFromChunk(status);
  }
}
