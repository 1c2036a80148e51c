import { assert } from '@tiercache/core';
import { type Batcher, ChildBatcher, ParentBatcher } from '@tiercache/transport/batching';

/** One direction of a link. Each `take` gives the next message, as the receiver would get it. */
export interface MessageStream<M> {
  put(message: M): void;
  take(): M;
}

/**
 * Both directions of a link of the tree, through the batchers that real links use. The network still times each message
 * by itself. A frame holds whatever has been sent by the time that its first message arrives.
 */
export function batchedStreams() {
  const child = new ChildBatcher();
  const parent = new ParentBatcher();
  return { up: streamBetween(child, parent), down: streamBetween(parent, child) };
}

export function plainStream<M>(): MessageStream<M> {
  const messages: M[] = [];
  return { put: (message) => messages.push(message), take: () => messages.shift() as M };
}

function streamBetween<M, Wire extends { type: string }, Back, WireBack extends { type: string }>(
  sender: Batcher<M, Wire, Back, WireBack>,
  receiver: Batcher<Back, WireBack, M, Wire>,
): MessageStream<M> {
  let frame: M[] = [];
  return {
    put: (message) => sender.pack(message),
    take() {
      if (frame.length === 0) {
        sender.flush();
        frame = receiver.unpack(sender.ready.splice(0));
      }
      const message = frame.shift();
      assert(message, 'batches lose no message');
      return message;
    },
  };
}
