/**
 * Tracks a server's connections and calls, and bounds their numbers.
 *
 * A connection is unadmitted until one of its calls passes authentication. Until then it has a deadline, a small
 * flow-control window and few streams, and it counts against a separate limit. Peers without credentials can therefore
 * neither use much memory nor take the places of admitted connections.
 */
import type { Http2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { TiercacheError } from '@tiercache/core';
import { WINDOW_BYTES } from './grpc.ts';

export interface ConnectionLimits {
  /** The time allowed from accepting a connection to its first admitted call, handshakes included. */
  readonly handshakeMs: number;
  readonly unadmitted: number;
  /** The limit on admitted connections. */
  readonly connections: number;
  readonly callsPerConnection: number;
  /** The limit on calls over all connections. A link counts as one call. */
  readonly calls: number;
}

export const LIMITS: ConnectionLimits = {
  handshakeMs: 10_000,
  unadmitted: 4096,
  connections: 16_384,
  callsPerConnection: 4096,
  calls: 32_768,
};

/** The streams that an unadmitted connection may open. HTTP/2 makes any further calls wait at the client. */
export const UNADMITTED_STREAMS = 100;

interface TrackedConnection {
  readonly socket: Socket;
  readonly deadline: NodeJS.Timeout;
  session?: Http2Session;
  calls: number;
}

export class ConnectionTable {
  /** Keyed by `address:port`, as a call's `getPeer` gives it. */
  private readonly byPeer = new Map<string, TrackedConnection>();
  /** Oldest first. */
  private readonly unadmitted = new Set<TrackedConnection>();
  private readonly admitted = new Set<TrackedConnection>();
  private calls = 0;

  constructor(private readonly limits: ConnectionLimits) {}

  add(socket: Socket): void {
    const peer = peerOf(socket);
    const deadline = setTimeout(() => socket.destroy(), this.limits.handshakeMs).unref();
    const connection: TrackedConnection = { socket, deadline, calls: 0 };
    // A call is matched to its connection by the peer's address and port. A client can reuse both to reach another
    // address of this host, so the older connection is dropped to keep the match unique.
    this.byPeer.get(peer)?.socket.destroy();
    this.byPeer.set(peer, connection);
    this.unadmitted.add(connection);
    socket.on('error', () => socket.destroy());
    socket.once('close', () => {
      clearTimeout(deadline);
      this.unadmitted.delete(connection);
      this.admitted.delete(connection);
      if (this.byPeer.get(peer) === connection) this.byPeer.delete(peer);
    });
    // The oldest is dropped, not the newest, because otherwise silent connections could keep every real client out.
    for (const oldest of this.unadmitted) {
      if (this.unadmitted.size <= this.limits.unadmitted) break;
      this.unadmitted.delete(oldest);
      oldest.socket.destroy();
    }
  }

  onSession(session: Http2Session): void {
    const connection = this.byPeer.get(peerOf(session.socket));
    if (connection) connection.session = session;
  }

  /** Counts an admitted call until the function that it returns is called. Throws if there is no room. */
  startCall(peer: string): () => void {
    const connection = this.byPeer.get(peer);
    if (!connection) throw new TiercacheError('UNAVAILABLE', 'the connection has closed');
    if (!this.admitted.has(connection)) this.markAdmitted(connection);
    const { callsPerConnection, calls } = this.limits;
    if (this.calls >= calls)
      throw new TiercacheError('OVERLOADED', `the limit is ${calls} calls in flight on one node`);
    if (connection.calls >= callsPerConnection) {
      throw new TiercacheError('OVERLOADED', `the limit is ${callsPerConnection} calls in flight on one connection`);
    }
    connection.calls++;
    this.calls++;
    return () => {
      connection.calls--;
      this.calls--;
    };
  }

  socketOf(peer: string): Socket | undefined {
    return this.byPeer.get(peer)?.socket;
  }

  dropAll(): void {
    for (const { socket } of this.byPeer.values()) socket.destroy();
  }

  private markAdmitted(connection: TrackedConnection): void {
    const { connections, callsPerConnection } = this.limits;
    if (this.admitted.size >= connections) {
      throw new TiercacheError('OVERLOADED', `the limit is ${connections} connections to one node`);
    }
    clearTimeout(connection.deadline);
    this.unadmitted.delete(connection);
    this.admitted.add(connection);
    const { session } = connection;
    if (!session || session.destroyed) return;
    // Twice as many streams as calls, so that a call over the limit is refused at once. HTTP/2 would make it wait.
    session.settings({ initialWindowSize: WINDOW_BYTES, maxConcurrentStreams: 2 * callsPerConnection });
    session.setLocalWindowSize(WINDOW_BYTES);
  }
}

function peerOf({ remoteAddress, remotePort }: Socket): string {
  return `${remoteAddress}:${remotePort}`;
}
