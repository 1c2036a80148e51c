/** The three kinds of request that a node sends upward, each with what it needs to be sent again (R12). */
import { entryChecksum } from '../checksum.ts';
import type { Entry, Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import { bytesOf } from '../limits.ts';
import type { Errand, Read, Reply, Request, Write, WriteOrder } from '../messages.ts';
import { type ErrandOutcome, type ReadOutcome, refuseWrite, type WriteOutcome } from '../outcomes.ts';

/** What a link's table of requests needs of each. `Ticket` explains the members. */
export interface Sendable extends Pick<Ticket, 'id' | 'everSent' | 'onBusy' | 'compose' | 'settle' | 'refuse'> {
  readonly bytes: number;
  readonly deadline: number;
}

export abstract class Ticket {
  /** Names the request on each link that it is sent on. */
  id = 0;
  everSent = false;
  /** Counted against `writeBytes`. */
  bytes = 0;

  constructor(public deadline: number) {}

  /** From now on, the request is not sent, or sent again. */
  abandon(): void {
    this.deadline = -Infinity;
  }

  /** The parent is `busy`. Whether this node should send the request again. */
  onBusy(): boolean {
    return true;
  }

  /** `version` is the latest database version that this node knows of, and `time` is cluster time. */
  abstract compose(timeoutMs: number, version: number, time: number): Request;

  /** Finishes the request, unless the reply is of the wrong kind. */
  abstract settle(reply: Reply): boolean;

  /** Finishes the request without a reply. */
  abstract refuse(reason: Failure): void;
}

export interface Question {
  readonly key: Key;
  readonly critical: boolean;
  readonly minVersion: number;
  readonly deadline: number;
}

export class ReadTicket extends Ticket {
  constructor(
    readonly question: Question,
    /** The entry to revalidate. If it is still right, the outcome carries this very object. */
    private readonly suspect: Entry | undefined,
    private readonly watch: true | undefined,
    private readonly done: (outcome: ReadOutcome) => void,
  ) {
    super(question.deadline);
  }

  compose(timeoutMs: number): Read {
    const { key, critical, minVersion } = this.question;
    const haveVersion = this.suspect?.version ?? 0;
    const haveChecksum = this.suspect ? entryChecksum(this.suspect) : 0;
    return {
      type: 'read',
      id: this.id,
      timeoutMs,
      key,
      critical,
      minVersion,
      haveVersion,
      haveChecksum,
      watch: this.watch,
    };
  }

  settle(reply: Reply): boolean {
    if (reply.type === 'value') {
      const entry = reply.entry ?? this.suspect;
      const { source, keep, via, respelled } = reply;
      if (entry) this.done({ type: 'answer', entry, source, keep, via, respelled });
      return entry !== undefined;
    }
    if (reply.type === 'failure') this.done(reply);
    return reply.type === 'failure';
  }

  refuse(reason: Failure): void {
    this.done(reason);
  }
}

/** The `since` of a write that its client has not sent yet. */
export const UNDATED = -1;

export class WriteTicket extends Ticket {
  private since: number;
  private date: number | undefined;

  constructor(
    readonly order: WriteOrder,
    deadline: number,
    private readonly done: (outcome: WriteOutcome) => void,
  ) {
    super(deadline);
    this.since = order.since;
    this.date = order.date;
    this.bytes = bytesOf(order.mutations);
  }

  compose(timeoutMs: number, version: number, time: number): Write {
    this.date ??= time;
    if (this.since === UNDATED) this.since = version;
    const { client, seq, floor, critical, noWait, mutations, transaction, loadToken, invalidates, clears } = this.order;
    const { since, date, hasTwin: retry } = this;
    return {
      type: 'write',
      id: this.id,
      timeoutMs,
      client,
      seq,
      floor,
      since,
      retry,
      date,
      critical,
      noWait,
      mutations,
      transaction,
      loadToken,
      invalidates,
      clears,
      quiet: this.order.quiet,
    };
  }

  settle(reply: Reply): boolean {
    if (reply.type === 'value' || reply.type === 'claimed' || reply.type === 'synced') return false;
    if (reply.type === 'prepared' && this.order.transaction?.prepareMs === undefined) return false;
    this.done(reply);
    return true;
  }

  refuse(reason: Failure): void {
    this.done(refuseWrite(this.hasTwin, reason));
  }

  /** Only a write that was sent once gets `busy`, so its client may start afresh. Other nodes pass that down. */
  override onBusy(): boolean {
    if (this.order.since !== UNDATED) return false;
    this.since = UNDATED;
    this.date = undefined;
    // A later write may have passed it meanwhile, and only as a retry does a `clear` yield to that (R11).
    this.everSent = this.order.clears !== undefined;
    return true;
  }

  private get hasTwin(): boolean {
    return this.order.retry || this.everSent;
  }
}

type Unsent<E> = E extends Errand ? Omit<E, 'id' | 'timeoutMs'> : never;

export type ErrandContent = Unsent<Errand>;

export class ErrandTicket extends Ticket {
  constructor(
    readonly errand: ErrandContent,
    deadline: number,
    private readonly done: (outcome: ErrandOutcome) => void,
  ) {
    super(deadline);
  }

  compose(timeoutMs: number): Errand {
    return { ...this.errand, id: this.id, timeoutMs };
  }

  settle(reply: Reply): boolean {
    if (reply.type !== 'failure' && reply.type !== 'claimed' && reply.type !== 'synced') return false;
    if (reply.type !== 'failure' && (reply.type === 'claimed') !== (this.errand.type === 'claim')) return false;
    this.done(reply);
    return true;
  }

  refuse(reason: Failure): void {
    this.done(reason);
  }
}
