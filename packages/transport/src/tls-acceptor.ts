/**
 * Terminates TLS and checks the client's certificate, before gRPC sees a connection. A client that fails the check gets
 * a gRPC error that says why, where a TLS alert would only break its connection.
 */
import { createServer as createHttp2Server, type Http2Server } from 'node:http2';
import type { Socket } from 'node:net';
import { createServer as createTlsServer, type TLSSocket } from 'node:tls';
import { TiercacheError } from '@tiercache/core';
import { UNADMITTED_STREAMS } from './connection-table.ts';
import { parsingPems } from './credentials.ts';
import { TLS_OPTIONS } from './grpc.ts';
import { statusOf } from './services/statuses.ts';

/** The contents of PEM files. */
export interface ServerTls {
  readonly cert: Buffer;
  readonly key: Buffer;
  readonly ca?: Buffer | undefined;
  /** Whether each client must show a certificate that `ca` signed. */
  readonly mutual: boolean;
}

/** The first byte of every TLS connection. */
const HANDSHAKE_RECORD = 0x16;

/** Returns the handler for new connections. It passes a connection to `serve` only once the checks have succeeded. */
export function tlsAcceptor({ cert, key, ca, mutual }: ServerTls, serve: (socket: Socket) => void) {
  if (mutual && !ca)
    throw new TiercacheError('INVALID', "mutual TLS needs the CA that signs the clients' certificates");
  const plain = refusingServer('this port takes only TLS, and the client did not use it');
  const anonymous = refusingServer('this port takes only mutual TLS, and the client showed no certificate');
  const untrusted = refusingServer(
    "the client's certificate has expired, or is not signed by a CA that this node trusts",
  );

  function onSecure(socket: TLSSocket): void {
    socket.on('error', () => socket.destroy());
    if (socket.alpnProtocol !== 'h2') socket.destroy();
    else if (!mutual || socket.authorized) serve(socket);
    else (socket.getPeerCertificate()?.raw ? untrusted : anonymous).emit('connection', socket);
  }
  // Node would drop a client with a bad certificate without saying why, so `onSecure` does the rejecting.
  const options = { ...TLS_OPTIONS, cert, key, ca, requestCert: mutual, rejectUnauthorized: false };
  const secure = parsingPems(() => createTlsServer({ ...options, ALPNProtocols: ['h2'] }, onSecure));
  secure.on('tlsClientError', (_, socket) => socket.destroy());

  return (socket: Socket): void => {
    socket.once('data', (first: Buffer) => {
      socket.pause().unshift(first);
      (first[0] === HANDSHAKE_RECORD ? secure : plain).emit('connection', socket);
    });
  };
}

/** An HTTP/2 server that fails every call with `reason`, as a gRPC status that any client can show. */
function refusingServer(reason: string): Http2Server {
  const { code, details, metadata } = statusOf(new TiercacheError('UNAUTHENTICATED', reason));
  const headers = {
    ':status': 200,
    'content-type': 'application/grpc',
    'grpc-status': code,
    'grpc-message': encodeURI(details),
    ...metadata.toHttp2Headers(),
  };
  return createHttp2Server({ settings: { maxConcurrentStreams: UNADMITTED_STREAMS } }).on('stream', (stream) => {
    stream.on('error', () => {}).resume();
    if (!stream.destroyed && !stream.closed) stream.respond(headers, { endStream: true });
  });
}
