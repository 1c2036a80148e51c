/** `UpFrame` and `DownFrame` of link.proto, which differ only in the messages that they hold. */
import type { DownMessage, UpMessage } from '@tiercache/core';
import { readDownMessage, readUpMessage, writeDownMessage, writeUpMessage } from './generated/messages.ts';
import { Reader } from './reader.ts';
import type { Writer } from './writer.ts';

const MESSAGE_TAG = (1 << 3) | 2;
const CLOSE_REASON_TAG = (2 << 3) | 2;

export interface Frame<M> {
  readonly messages: M[];
  readonly closeReason: string | undefined;
}

/** A frame has no header, so whatever a writer holds after any number of appends is a whole frame. */
export interface FrameCodec<M> {
  append(writer: Writer, message: M): void;
  /** Throws `MalformedFrame`. */
  decode(bytes: Buffer): Frame<M>;
}

export const UP_FRAMES: FrameCodec<UpMessage> = {
  append: (writer, message) => writeUpMessage(writer, MESSAGE_TAG, message),
  decode: (bytes) => decodeFrame(bytes, readUpMessage),
};

export const DOWN_FRAMES: FrameCodec<DownMessage> = {
  append: (writer, message) => writeDownMessage(writer, MESSAGE_TAG, message),
  decode: (bytes) => decodeFrame(bytes, readDownMessage),
};

export function appendCloseReason(writer: Writer, reason: string): void {
  writer.string(CLOSE_REASON_TAG, reason);
}

function decodeFrame<M>(bytes: Buffer, readMessage: (reader: Reader) => M): Frame<M> {
  const reader = new Reader(bytes);
  const messages: M[] = [];
  let closeReason: string | undefined;
  while (reader.before(bytes.length)) {
    const tag = reader.uint32();
    if (tag === MESSAGE_TAG) reader.append(messages, readMessage(reader));
    else if (tag === CLOSE_REASON_TAG) closeReason = reader.string();
    else reader.skip(tag);
  }
  return { messages, closeReason };
}
