/**
 * Splits the large part of a message into chunks, and puts it together again (R25).
 *
 * The chunks go first, and other messages may pass between them. The message itself follows the last chunk, and takes
 * effect at that place in the link's order. Its `chunkedBytes` says that its edits or its value came ahead of it. The
 * sender hands the message to the link whole, so that traces can show it, and the link leaves out what came ahead.
 */
import type { Mutation } from '../entry.ts';
import { bytesOf, MAX_DEPENDENCIES, MAX_WRITE_BYTES, MAX_WRITE_KEYS } from '../limits.ts';
import type { ValueChunk, ValueReply, Write, WriteChunk } from '../messages.ts';

export const EMPTY_WRITE_CHUNK: WriteChunk = { type: 'upload', data: '', edits: [], cancel: false };
export const EMPTY_VALUE_CHUNK: ValueChunk = { type: 'download', data: '' };

/** Each piece of a value costs memory beyond its bytes, so their number is limited too. */
const MAX_PIECES = 16_384;

/** Above any value that a write can store. A row of an SQL table is not written through a link, and may be larger. */
const MAX_DOWNLOAD_BYTES = 64 * 2 ** 20;

export function* chunksOfEdits(all: readonly Mutation[], chunkBytes: number): Generator<WriteChunk, undefined> {
  let edits: Mutation[] = [];
  let bytes = 0;
  for (const edit of all) {
    const start = { ...edit, data: edit.data.slice(0, chunkBytes) };
    edits.push(start);
    bytes += bytesOf([start]);
    if (bytes < chunkBytes) continue;
    yield { ...EMPTY_WRITE_CHUNK, edits };
    edits = [];
    bytes = 0;
    for (let at = chunkBytes; at < edit.data.length; at += chunkBytes)
      yield { ...EMPTY_WRITE_CHUNK, data: edit.data.slice(at, at + chunkBytes) };
  }
  if (edits.length > 0) yield { ...EMPTY_WRITE_CHUNK, edits };
}

export function bytesOfChunk({ data, edits }: WriteChunk): number {
  return data.length + bytesOf(edits);
}

/** The message as it crosses the network. */
export function withoutChunkedPart<M extends { readonly type: string }>(message: M): M {
  if (!isChunked(message)) return message;
  if (message.type === 'write') return { ...message, operation: { ...(message as Write).operation, edits: [] } };
  const { entry } = message as ValueReply;
  return { ...message, entry: entry && { ...entry, data: '' } };
}

function isChunked(message: { readonly type: string; readonly chunkedBytes?: unknown }): message is Write | ValueReply {
  return message.chunkedBytes !== undefined;
}

/** Collects the chunks of one write at a time. A method that returns a string has found a fault that ends the link. */
export class WriteAssembler {
  private edits: Mutation[] = [];
  private bytes = 0;
  private pieces = 0;

  add(chunk: WriteChunk): string | undefined {
    if (chunk.cancel) this.clear();
    const problem = this.append(chunk);
    if (problem) this.clear();
    return problem;
  }

  complete(write: Write): Write | string {
    const { edits, bytes } = this;
    const { operation } = write;
    this.clear();
    if (bytes !== write.chunkedBytes || !('edits' in operation)) return 'a write does not match its chunks';
    return { ...write, operation: { ...operation, edits }, chunkedBytes: undefined };
  }

  clear(): void {
    this.edits = [];
    this.bytes = this.pieces = 0;
  }

  private append(chunk: WriteChunk): string | undefined {
    const { data, edits } = chunk;
    this.bytes += bytesOfChunk(chunk);
    if (
      this.bytes > MAX_WRITE_BYTES ||
      this.edits.length + edits.length > MAX_WRITE_KEYS ||
      edits.some(({ tags }) => tags && tags.dependsOn.length > MAX_DEPENDENCIES)
    )
      return 'the chunks exceed the limits of one write';
    if (data.length > 0) {
      const last = this.edits.pop();
      if (!last) return 'a chunk continues no value';
      if (++this.pieces > MAX_PIECES) return 'a write has too many chunks';
      this.edits.push({ ...last, data: last.data + data });
    }
    for (const edit of edits) this.edits.push(edit);
    return undefined;
  }
}

/** Like `WriteAssembler`, for the value of a reply. */
export class ValueAssembler {
  private data = '';
  private pieces = 0;

  add({ data }: ValueChunk): string | undefined {
    if (data.length === 0) return undefined;
    this.data += data;
    const fits = this.data.length <= MAX_DOWNLOAD_BYTES && ++this.pieces <= MAX_PIECES;
    return fits ? undefined : 'the parent sent more chunks than one value can have';
  }

  complete(reply: ValueReply): ValueReply | string {
    const { data } = this;
    this.data = '';
    this.pieces = 0;
    if (!reply.entry || data.length !== reply.chunkedBytes)
      return 'the parent sent a value that does not match its chunks';
    return { ...reply, entry: { ...reply.entry, data }, chunkedBytes: undefined };
  }
}
