/** Decides which messages can share a batch, and collects them. `unpacking.ts` does the reverse. */
import {
  type Ack,
  bytesOf,
  type DownMessage,
  type Entry,
  editsOf,
  isMutation,
  type Key,
  type Mutation,
  type Read,
  type Revoke,
  type UpMessage,
  type ValueReply,
  type Write,
  type Written,
} from '@tiercache/core';
import type { WireDownMessage, WireUpMessage } from './messages.ts';

export const MAX_BATCH_MESSAGES = 256;

/** A link's `backlog` does not count its open batch, so a batch holds few values. */
const MAX_BATCH_BYTES = 32 * 1024;

/** A batch that has at least one message, and may take more. */
export interface OpenBatch<M, Wire> {
  /** Returns whether the message fitted. `followsUpdate` is set for a reply whose update was left out. */
  add(message: M, followsUpdate?: boolean): boolean;
  /** The batch, or its only message if that needs no batch. */
  toMessage(): Wire;
}

/** Starts a batch with this message. Returns `undefined` if the message cannot be in one. */
export function openUpBatch(message: UpMessage): OpenBatch<UpMessage, WireUpMessage> | undefined {
  let batch: OpenBatch<UpMessage, WireUpMessage> | undefined;
  if (message.type === 'write') batch = new OpenWrites(message);
  else if (message.type === 'read') batch = new OpenReads(message);
  else if (message.type === 'ack') batch = new OpenAcks(message);
  return batch?.add(message) ? batch : undefined;
}

export function openDownBatch(
  message: DownMessage,
  followsUpdate: boolean,
): OpenBatch<DownMessage, WireDownMessage> | undefined {
  let batch: OpenBatch<DownMessage, WireDownMessage> | undefined;
  if (message.type === 'written') batch = new OpenWriteReplies(message, followsUpdate);
  else if (message.type === 'value') batch = new OpenValues(message);
  else if (message.type === 'revoke') batch = new OpenRevokes(message);
  return batch?.add(message, followsUpdate) ? batch : undefined;
}

/** The write's edit, if it has only one, and the message itself carries the new value. */
export function repeatableEditOf({ operation, chunkedBytes }: Write): Mutation | undefined {
  if (operation.type !== 'edit' || operation.edits.length !== 1 || chunkedBytes !== undefined) return undefined;
  const edit = operation.edits[0];
  return edit && isMutation(edit) ? edit : undefined;
}

class OpenWrites implements OpenBatch<UpMessage, WireUpMessage> {
  private readonly mutations: Mutation[] = [];
  private readonly sendTimes: number[] = [];
  private bytes = 0;

  constructor(private readonly first: Write) {}

  add(write: UpMessage): boolean {
    if (write.type !== 'write' || write.retry || write.noWait || write.firstSentAt === undefined) return false;
    const { first, mutations } = this;
    const edit = repeatableEditOf(write);
    const bytes = bytesOf(editsOf(write.operation));
    const fits =
      edit !== undefined &&
      mutations.length < MAX_BATCH_MESSAGES &&
      this.bytes + bytes <= MAX_BATCH_BYTES &&
      write.id === first.id + mutations.length &&
      write.seq === first.seq + mutations.length &&
      write.client === first.client &&
      write.timeoutMs === first.timeoutMs &&
      write.lowWatermark === first.lowWatermark &&
      write.baseVersion === first.baseVersion &&
      write.critical === first.critical;
    if (!fits) return false;
    mutations.push(edit);
    this.sendTimes.push(write.firstSentAt);
    this.bytes += bytes;
    return true;
  }

  toMessage(): WireUpMessage {
    const { first, mutations, sendTimes } = this;
    if (mutations.length === 1) return first;
    const { id, timeoutMs, client, seq, lowWatermark, baseVersion, critical } = first;
    return { type: 'writes', id, timeoutMs, client, seq, lowWatermark, baseVersion, critical, mutations, sendTimes };
  }
}

class OpenReads implements OpenBatch<UpMessage, WireUpMessage> {
  private readonly keys: Key[] = [];

  constructor(private readonly first: Read) {}

  add(read: UpMessage): boolean {
    const { first, keys } = this;
    const fits =
      read.type === 'read' &&
      keys.length < MAX_BATCH_MESSAGES &&
      read.id === first.id + keys.length &&
      read.timeoutMs === first.timeoutMs &&
      !read.critical &&
      read.minVersion === 0 &&
      read.haveVersion === 0 &&
      read.haveChecksum === 0 &&
      read.watch === undefined;
    if (fits) keys.push(read.key);
    return fits;
  }

  toMessage(): WireUpMessage {
    const { first, keys } = this;
    return keys.length === 1 ? first : { type: 'reads', id: first.id, timeoutMs: first.timeoutMs, keys };
  }
}

class OpenAcks implements OpenBatch<UpMessage, WireUpMessage> {
  private count = 0;

  constructor(private readonly first: Ack) {}

  add(ack: UpMessage): boolean {
    const fits = ack.type === 'ack' && this.count < MAX_BATCH_MESSAGES && ack.id === this.first.id + this.count;
    if (fits) this.count++;
    return fits;
  }

  toMessage(): WireUpMessage {
    const { first, count } = this;
    return count === 1 ? first : { type: 'acks', id: first.id, count };
  }
}

class OpenWriteReplies implements OpenBatch<DownMessage, WireDownMessage> {
  private count = 0;

  constructor(
    private readonly first: Written,
    private readonly withUpdates: boolean,
  ) {}

  add(reply: DownMessage, followsUpdate = false): boolean {
    const { first, count } = this;
    const fits =
      reply.type === 'written' &&
      count < MAX_BATCH_MESSAGES &&
      followsUpdate === this.withUpdates &&
      reply.id === first.id + count &&
      reply.version === first.version + count &&
      reply.keep === first.keep &&
      reply.expiresAt === first.expiresAt &&
      reply.noSideEffects === first.noSideEffects &&
      reply.via === undefined &&
      reply.result === undefined;
    if (fits) this.count++;
    return fits;
  }

  toMessage(): WireDownMessage {
    const { first, count, withUpdates } = this;
    if (count === 1 && !withUpdates) return first;
    const { id, version, keep, expiresAt, noSideEffects } = first;
    return { type: 'writeReplies', id, count, version, keep, expiresAt, noSideEffects, withUpdates };
  }
}

class OpenValues implements OpenBatch<DownMessage, WireDownMessage> {
  private readonly entries: Entry[] = [];
  private bytes = 0;

  constructor(private readonly first: ValueReply) {}

  add(reply: DownMessage): boolean {
    if (reply.type !== 'value' || !reply.entry) return false;
    const { first, entries } = this;
    const fits =
      entries.length < MAX_BATCH_MESSAGES &&
      this.bytes + reply.entry.data.length <= MAX_BATCH_BYTES &&
      reply.id === first.id + entries.length &&
      reply.keep === first.keep &&
      reply.source === first.source &&
      reply.via === undefined &&
      reply.nonCanonicalKey === undefined &&
      reply.chunkedBytes === undefined;
    if (!fits) return false;
    entries.push(reply.entry);
    this.bytes += reply.entry.data.length;
    return true;
  }

  toMessage(): WireDownMessage {
    const { first, entries } = this;
    return entries.length === 1
      ? first
      : { type: 'values', id: first.id, keep: first.keep, source: first.source, entries };
  }
}

class OpenRevokes implements OpenBatch<DownMessage, WireDownMessage> {
  private readonly keys: Key[] = [];

  constructor(private readonly first: Revoke) {}

  add(revoke: DownMessage): boolean {
    const { first, keys } = this;
    const fits =
      revoke.type === 'revoke' &&
      keys.length < MAX_BATCH_MESSAGES &&
      revoke.id === first.id + keys.length &&
      revoke.keys.length === 1;
    if (fits) keys.push(revoke.keys[0] as Key);
    return fits;
  }

  toMessage(): WireDownMessage {
    const { first, keys } = this;
    return keys.length === 1 ? first : { type: 'revokes', id: first.id, keys };
  }
}
