/**
 * Gives typed reasons to what older peers say only in words. This is the one place that matches the text of our own
 * messages, so that all code above the transport can decide by `Failure.reason` and `CloseCode`.
 *
 * A typed field is absent if the sender predates it, and also if an older node relayed the failure, because a node
 * re-encodes only the fields that it knows. Older peers match the same texts, so senders must keep them word for word.
 */
import type { CloseCode, Failure } from '@tiercache/core';
import type { WireDownMessage } from '../batching/messages.ts';
import type { FrameCodec } from './frame.ts';

const LOADER_FAILED = 'the loader failed: ';
const NOT_OFFERED = 'is scattered, and so does not offer';
const STANDING_BY = 'is standing by';

export function translatingLegacyText(codec: FrameCodec<WireDownMessage>): FrameCodec<WireDownMessage> {
  return {
    append: codec.append,
    decode(bytes) {
      const frame = codec.decode(bytes);
      const { messages, closeReason, closeCode } = frame;
      for (let i = 0; i < messages.length; i++) {
        const message = messages[i];
        if (message?.type === 'failure' && message.reason === undefined) messages[i] = withReason(message);
      }
      if (closeReason === undefined || closeCode !== undefined) return frame;
      return { messages, closeReason, closeCode: closeCodeOfText(closeReason) };
    },
  };
}

function withReason<F extends Failure>(failure: F): F {
  const { code, message } = failure;
  if (code === 'STORE_FAILED' && message.startsWith(LOADER_FAILED)) {
    return { ...failure, reason: 'loader-failed', detail: message.slice(LOADER_FAILED.length) };
  }
  return code === 'INVALID' && message.includes(NOT_OFFERED) ? { ...failure, reason: 'not-offered' } : failure;
}

function closeCodeOfText(reason: string): CloseCode | undefined {
  if (reason.startsWith('UNAUTHENTICATED: ')) return 'UNAUTHENTICATED';
  if (reason.startsWith('FORBIDDEN: ')) return 'FORBIDDEN';
  return reason.endsWith(STANDING_BY) ? 'STANDING_BY' : undefined;
}
