import type { FrameCodec, LinkCodec } from '../codec/frame.ts';
import type { Writer } from '../codec/writer.ts';
import type { Batcher } from './batcher.ts';

/** A link codec that passes its messages through a batcher. */
export function batched<Out, WireOut, In, WireIn extends { readonly type: string }>(
  batcher: Batcher<Out, WireOut, In, WireIn>,
  outgoing: FrameCodec<WireOut>,
  incoming: FrameCodec<WireIn>,
): LinkCodec<Out, In> {
  const writeReady = (writer: Writer) => {
    while (batcher.ready.length > 0) outgoing.append(writer, batcher.ready.shift() as WireOut);
  };
  return {
    append(writer, message) {
      batcher.pack(message);
      writeReady(writer);
    },
    finish(writer) {
      batcher.flush();
      writeReady(writer);
    },
    decode(bytes) {
      const { messages, closeReason, closeCode } = incoming.decode(bytes);
      return { messages: batcher.unpack(messages), closeReason, closeCode };
    },
  };
}
