/** A server's connections, and the bounds on them. A connection is a stranger until one of its calls is admitted. */
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { TiercacheError } from '@tiercache/core';
import { WINDOW_BYTES } from './grpc.ts';

export interface Limits {
  /** From accepting a connection to its first admitted call, handshakes included. */
  readonly handshakeMs: number;
  readonly strangers: number;
  /** Not counting strangers. */
  readonly connections: number;
  readonly callsPerConnection: number;
  /** Over all connections. A link is one call. */
  readonly calls: number;
}

export const LIMITS: Limits = {
  handshakeMs: 10_000,
  strangers: 4096,
  connections: 16_384,
  callsPerConnection: 4096,
  calls: 32_768,
};

/** HTTP/2 makes a stranger's further calls wait at the client. */
export const STRANGER_STREAMS = 100;

interface Guest {
  readonly socket: Socket;
  readonly deadline: NodeJS.Timeout;
  session?: Http2Session;
  calls: number;
}

export class Guests {
  /** By the name that a call's `getPeer` gives. */
  private readonly byPeer = new Map<string, Guest>();
  /** Oldest first. */
  private readonly strangers = new Set<Guest>();
  private readonly admitted = new Set<Guest>();
  private calls = 0;

  constructor(private readonly limits: Limits) {}

  add(socket: Socket): void {
    const peer = peerOf(socket);
    const deadline = setTimeout(() => socket.destroy(), this.limits.handshakeMs).unref();
    const guest: Guest = { socket, deadline, calls: 0 };
    // Calls are told apart by their peer, which a client can repeat towards another address of this host.
    this.byPeer.get(peer)?.socket.destroy();
    this.byPeer.set(peer, guest);
    this.strangers.add(guest);
    socket.on('error', () => socket.destroy());
    socket.once('close', () => {
      clearTimeout(deadline);
      this.strangers.delete(guest);
      this.admitted.delete(guest);
      if (this.byPeer.get(peer) === guest) this.byPeer.delete(peer);
    });
    // The oldest makes room, or else silent connections could keep every real client out.
    for (const oldest of this.strangers) {
      if (this.strangers.size <= this.limits.strangers) break;
      this.strangers.delete(oldest);
      oldest.socket.destroy();
    }
  }

  onSession(session: Http2Session): void {
    const guest = this.byPeer.get(peerOf(session.socket));
    if (guest) guest.session = session;
  }

  /** Counts an admitted call until the function that it returns is called. Throws if there is no room. */
  startCall(peer: string): () => void {
    const guest = this.byPeer.get(peer);
    if (!guest) throw new TiercacheError('UNAVAILABLE', 'the connection has closed');
    if (!this.admitted.has(guest)) this.welcome(guest);
    const { callsPerConnection, calls } = this.limits;
    if (this.calls >= calls)
      throw new TiercacheError('OVERLOADED', `the limit is ${calls} calls in flight on one node`);
    if (guest.calls >= callsPerConnection) {
      throw new TiercacheError('OVERLOADED', `the limit is ${callsPerConnection} calls in flight on one connection`);
    }
    guest.calls++;
    this.calls++;
    return () => {
      guest.calls--;
      this.calls--;
    };
  }

  socketOf(peer: string): Socket | undefined {
    return this.byPeer.get(peer)?.socket;
  }

  dropAll(): void {
    for (const { socket } of this.byPeer.values()) socket.destroy();
  }

  private welcome(guest: Guest): void {
    const { connections, callsPerConnection } = this.limits;
    if (this.admitted.size >= connections) {
      throw new TiercacheError('OVERLOADED', `the limit is ${connections} connections to one node`);
    }
    clearTimeout(guest.deadline);
    this.strangers.delete(guest);
    this.admitted.add(guest);
    const { session } = guest;
    if (!session || session.destroyed) return;
    // Streams to spare, so that a call too many is refused at once, where HTTP/2 would make it wait.
    session.settings({ initialWindowSize: WINDOW_BYTES, maxConcurrentStreams: 2 * callsPerConnection });
    session.setLocalWindowSize(WINDOW_BYTES);
  }
}

function peerOf({ remoteAddress, remotePort }: Socket): string {
  return `${remoteAddress}:${remotePort}`;
}
