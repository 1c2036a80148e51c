/**
 * Speaks the link protocol of `link.proto` directly over HTTP/2. Such links are cheap enough to open by the thousand,
 * and can send what a real client never would.
 */
import { type ClientHttp2Session, type ClientHttp2Stream, connect } from 'node:http2';
import { fileURLToPath } from 'node:url';
import { PROTOCOL_VERSION } from '@tiercache/core';
import protobuf from 'protobufjs';
import { onTestFinished } from 'vitest';

const root = protobuf.loadSync(fileURLToPath(new URL('../../proto/tiercache/v1/link.proto', import.meta.url)));
const UP_FRAME = root.lookupType('tiercache.v1.UpFrame');
const DOWN_FRAME = root.lookupType('tiercache.v1.DownFrame');

/** gRPC puts a compression flag and a 32-bit length before each frame. */
const PREFIX_BYTES = 5;

/** One field, named for the message's type, as in `{ heartbeat: { sentAt: 1 } }`. */
type WireMessage = Record<string, Record<string, unknown>>;

export function hello(id: string): WireMessage {
  return { hello: { protocol: PROTOCOL_VERSION, id, role: 'ROLE_CLIENT', keeps: true } };
}

export const HEARTBEAT: WireMessage = { heartbeat: { sentAt: 1 } };

export function read(id: number, name: string): WireMessage {
  return { read: { id, timeoutMs: 10_000, key: `default/${name}` } };
}

export class RawLink {
  readonly received: WireMessage[] = [];
  /** What the parent gave as its reason for ending the link. */
  closeReason: string | undefined;
  private unread = Buffer.alloc(0);
  private wake = () => {};

  constructor(readonly stream: ClientHttp2Stream) {
    stream.on('data', (chunk) => this.onData(chunk));
    stream.on('close', () => this.wake());
    stream.on('error', () => {});
  }

  send(...messages: WireMessage[]): void {
    this.sendBytes(UP_FRAME.encode(UP_FRAME.fromObject({ messages })).finish());
  }

  sendBytes(frame: Uint8Array): void {
    const prefix = Buffer.alloc(PREFIX_BYTES);
    prefix.writeUInt32BE(frame.length, 1);
    this.stream.write(Buffer.concat([prefix, frame]));
  }

  all(type: string) {
    return this.received.flatMap((message) => message[type] ?? []);
  }

  /** Waits for a message of this type, and gives the first, or nothing if the link ends without one. */
  async first(type: string) {
    for (;;) {
      const [message] = this.all(type);
      if (message || this.over) return message;
      await this.nextEvent();
    }
  }

  async ended(): Promise<void> {
    while (!this.over) await this.nextEvent();
  }

  private get over(): boolean {
    return this.stream.closed || this.closeReason !== undefined;
  }

  private nextEvent(): Promise<void> {
    return new Promise((resolve) => {
      this.wake = resolve;
    });
  }

  private onData(chunk: Buffer): void {
    this.unread = Buffer.concat([this.unread, chunk]);
    while (this.unread.length >= PREFIX_BYTES) {
      const end = PREFIX_BYTES + this.unread.readUInt32BE(1);
      if (this.unread.length < end) break;
      const frame = DOWN_FRAME.toObject(DOWN_FRAME.decode(this.unread.subarray(PREFIX_BYTES, end)), { longs: Number });
      this.unread = this.unread.subarray(end);
      this.received.push(...(frame.messages ?? []));
      this.closeReason ??= frame.closeReason;
    }
    this.wake();
  }
}

/** A connection to a node, which carries any number of links, is made again if it breaks, and ends with the test. */
export class RawConnection {
  private session: ClientHttp2Session | undefined;

  constructor(private readonly address: string) {
    onTestFinished(() => void this.session?.destroy());
  }

  open(): RawLink {
    if (!this.session || this.session.closed || this.session.destroyed) {
      this.session = connect(`http://${this.address}`).on('error', () => {});
    }
    const headers = { ':method': 'POST', ':path': '/tiercache.v1.LinkService/Link', te: 'trailers' };
    return new RawLink(this.session.request({ ...headers, 'content-type': 'application/grpc' }));
  }
}
