/** Describes the messages of each kind of link, so that logging, tracing and fault injection can handle both alike. */
import {
  describeMessage,
  type KeyCopy,
  type Link,
  type LinkHandler,
  type Message,
  type PeerAck,
  type PeerBatch,
  quote,
} from '@tiercache/core';
import { payloadBytesOf } from './faults/delay-queues.ts';

export type AcceptOf<In, Out> = (link: Link<Out>) => LinkHandler<In>;
export type DialOf<In, Out> = (address: string, handler: LinkHandler<In>) => Link<Out>;

export interface LinkProtocol<M> {
  /** `type` is also the name by which a fault is armed. */
  describe(message: M): { type: string; details: string };
  payloadBytes(message: M): number;
  /** Whether the message also flows in an idle cluster. Such messages are logged only at trace level. */
  isRoutine(message: M): boolean;
  /** The id that the message gives for its sender, if any. */
  senderOf(message: M): string | undefined;
}

/** Between a child and its parent. */
export const TREE_PROTOCOL: LinkProtocol<Message> = {
  describe: describeMessage,
  payloadBytes: payloadBytesOf,
  isRoutine: ({ type }) => type === 'heartbeat' || type === 'grant',
  senderOf: (message) => (message.type === 'hello' ? message.id : undefined),
};

/**
 * The names of peer batches in logs and faults. A `transfer` carries part of a state transfer to a new primary, and a
 * `parcel` is any other batch.
 */
export const PEER_MESSAGES = ['parcel', 'transfer'];

/** The lists of a batch, each with the protobuf name under which a trace shows it. */
const PARTS = [
  ['requests', 'asks'],
  ['responses', 'verdicts'],
  ['copies', 'items'],
  ['stored', 'kept'],
  ['drops', 'drops'],
  ['dropped', 'dropped'],
  ['transferRequests', 'surveys'],
  ['transferChunks', 'findings'],
] as const;

/** Between two L1s. */
export const PEER_PROTOCOL: LinkProtocol<PeerBatch | PeerAck> = {
  describe(message) {
    if (!('from' in message)) return { type: 'heard', details: `#${message.serial}` };
    const { serial, view, requests, copies, transferRequests, transferChunks } = message;
    const parts = PARTS.flatMap(([part, label]) =>
      message[part].length > 0 ? `${label}=${message[part].length}` : [],
    );
    const first = requests[0] ?? copies[0];
    const details = [`#${serial}`, `view=${view}`, ...parts, ...(first ? [quote(first.key)] : [])].join(' ');
    return { type: transferRequests.length + transferChunks.length > 0 ? 'transfer' : 'parcel', details };
  },
  payloadBytes(message) {
    if (!('from' in message)) return 0;
    const { copies, transferChunks, requests, responses, stored, drops, dropped } = message;
    const copyBytes = ({ key, entry }: KeyCopy) => key.length + entry.data.length;
    return (
      sum(copies, copyBytes) +
      sum(transferChunks, (chunk) => sum(chunk.copies, copyBytes)) +
      sum(requests, ({ key, write }) => key.length + (write?.data.length ?? 0)) +
      sum(responses, ({ entry }) => entry?.data.length ?? 0) +
      sum([...stored, ...drops, ...dropped], ({ key }) => key.length)
    );
  },
  isRoutine: (message) => !('from' in message) || PARTS.every(([part]) => message[part].length === 0),
  senderOf: (message) => ('from' in message ? message.from : undefined),
};

function sum<T>(items: readonly T[], measure: (item: T) => number): number {
  return items.reduce((total, item) => total + measure(item), 0);
}
