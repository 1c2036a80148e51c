/** The three kinds of request that a node sends upward, each with what it needs to be sent again (R12). */
import { entryChecksum } from '../checksum.ts';
import { cacheOf, type Entry, type Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import { bytesOf } from '../limits.ts';
import {
  type ClientWrite,
  type ControlRequest,
  cachesOf,
  type Read,
  type Reply,
  type Request,
  type Write,
} from '../messages.ts';
import { type ControlOutcome, type ReadOutcome, refuseWrite, type WriteOutcome } from '../outcomes.ts';

/** What a link's table of requests needs of each. `Ticket` explains the members. */
export interface SendableRequest
  extends Pick<PendingRequest, 'id' | 'wasSent' | 'onBusy' | 'toMessage' | 'acceptReply' | 'refuse'> {
  readonly bytes: number;
  readonly deadline: number;
}

export abstract class PendingRequest {
  /** Names the request on each link that it is sent on. */
  id = 0;
  wasSent = false;
  /** Counted against `writeBytes`. */
  bytes = 0;

  constructor(public deadline: number) {}

  /** From now on, the request is not sent, or sent again. */
  abandon(): void {
    this.deadline = -Infinity;
  }

  /** The caches that the request reads or writes, which decide its route. */
  abstract caches(): string[];

  /** The parent is `busy`. Whether this node should send the request again. */
  onBusy(): boolean {
    return true;
  }

  /** `version` is the latest database version that this node knows of, and `time` is cluster time. */
  abstract toMessage(timeoutMs: number, version: number, time: number): Request;

  /** Finishes the request, unless the reply is of the wrong kind. */
  abstract acceptReply(reply: Reply): boolean;

  /** Finishes the request without a reply. */
  abstract refuse(reason: Failure): void;
}

export interface ReadQuery {
  readonly key: Key;
  readonly critical: boolean;
  readonly minVersion: number;
  readonly deadline: number;
}

export class PendingRead extends PendingRequest {
  constructor(
    readonly query: ReadQuery,
    /** The entry to revalidate. If it is still right, the outcome carries this very object. */
    private readonly suspectEntry: Entry | undefined,
    private readonly watch: true | undefined,
    private readonly done: (outcome: ReadOutcome) => void,
  ) {
    super(query.deadline);
  }

  caches(): string[] {
    return [cacheOf(this.query.key)];
  }

  toMessage(timeoutMs: number): Read {
    const { key, critical, minVersion } = this.query;
    const haveVersion = this.suspectEntry?.version ?? 0;
    const haveChecksum = this.suspectEntry ? entryChecksum(this.suspectEntry) : 0;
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

  acceptReply(reply: Reply): boolean {
    if (reply.type === 'value') {
      const entry = reply.entry ?? this.suspectEntry;
      const { source, keep, via, nonCanonicalKey } = reply;
      if (entry) this.done({ type: 'answer', entry, source, keep, via, nonCanonicalKey });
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
export const NO_BASE_VERSION = -1;

export class PendingWrite extends PendingRequest {
  private baseVersion: number;
  private sentAt: number | undefined;

  constructor(
    readonly write: ClientWrite,
    deadline: number,
    private readonly done: (outcome: WriteOutcome) => void,
  ) {
    super(deadline);
    this.baseVersion = write.baseVersion;
    this.sentAt = write.sentAt;
    this.bytes = bytesOf(write.mutations);
  }

  caches(): string[] {
    return cachesOf(this.write);
  }

  toMessage(timeoutMs: number, version: number, time: number): Write {
    this.sentAt ??= time;
    if (this.baseVersion === NO_BASE_VERSION) this.baseVersion = version;
    const { client, seq, lowWatermark, critical, noWait, mutations, transaction, loadToken, invalidates, clears } =
      this.write;
    const { baseVersion, sentAt, mayHaveDuplicate: retry } = this;
    return {
      type: 'write',
      id: this.id,
      timeoutMs,
      client,
      seq,
      lowWatermark,
      baseVersion,
      retry,
      sentAt,
      critical,
      noWait,
      mutations,
      transaction,
      loadToken,
      invalidates,
      clears,
      isRestore: this.write.isRestore,
    };
  }

  acceptReply(reply: Reply): boolean {
    if (reply.type === 'value' || reply.type === 'claimed' || reply.type === 'synced') return false;
    if (reply.type === 'prepared' && this.write.transaction?.prepareMs === undefined) return false;
    this.done(reply);
    return true;
  }

  refuse(reason: Failure): void {
    this.done(refuseWrite(this.mayHaveDuplicate, reason));
  }

  /** Only a write that was sent once gets `busy`, so its client may start afresh. Other nodes pass that down. */
  override onBusy(): boolean {
    if (this.write.baseVersion !== NO_BASE_VERSION) return false;
    this.baseVersion = NO_BASE_VERSION;
    this.sentAt = undefined;
    // A later write may have passed it meanwhile, and only as a retry does a `clear` yield to that (R11).
    this.wasSent = this.write.clears !== undefined;
    return true;
  }

  private get mayHaveDuplicate(): boolean {
    return this.write.retry || this.wasSent;
  }
}

type Unsent<E> = E extends ControlRequest ? Omit<E, 'id' | 'timeoutMs'> : never;

export type ControlContent = Unsent<ControlRequest>;

export class PendingControl extends PendingRequest {
  constructor(
    readonly content: ControlContent,
    deadline: number,
    private readonly done: (outcome: ControlOutcome) => void,
  ) {
    super(deadline);
  }

  caches(): string[] {
    return this.content.type === 'claim' ? [cacheOf(this.content.key)] : [];
  }

  toMessage(timeoutMs: number): ControlRequest {
    return { ...this.content, id: this.id, timeoutMs };
  }

  acceptReply(reply: Reply): boolean {
    if (reply.type !== 'failure' && reply.type !== 'claimed' && reply.type !== 'synced') return false;
    if (reply.type !== 'failure' && (reply.type === 'claimed') !== (this.content.type === 'claim')) return false;
    this.done(reply);
    return true;
  }

  refuse(reason: Failure): void {
    this.done(reason);
  }
}
