/** The credentials that the dialling end presents, and its verification of the node that answers. */
import { isIP } from 'node:net';
import { checkServerIdentity, connect, createSecureContext, type SecureContext } from 'node:tls';
import { CallCredentials, ChannelCredentials, type experimental, Metadata } from '@grpc/grpc-js';
import { TiercacheError } from '@tiercache/core';
import { AUTHORIZATION, TLS_OPTIONS } from './grpc.ts';
import { tlsProblemOf } from './reasons.ts';

/** The contents of PEM files. */
export interface ClientTls {
  /** The system's roots by default. */
  readonly ca?: string | Buffer | undefined;
  readonly cert?: string | Buffer | undefined;
  readonly key?: string | Buffer | undefined;
  /** The name that a node's certificate must hold. By default, the host of the address that is dialled. */
  readonly serverName?: string | undefined;
}

export interface Credentials {
  readonly token?: string | undefined;
  readonly tls?: ClientTls | undefined;
}

/**
 * Caches TLS contexts, because parsing certificates takes milliseconds and a child redials often while its parent is
 * down.
 */
const contexts = new WeakMap<ClientTls, SecureContext>();

/** The credentials of the channels to one host. The constructor throws INVALID if they cannot be used. */
export class DialCredentials {
  readonly channel: ChannelCredentials;
  /**
   * Why the latest TLS handshake failed, if the cause is in the configuration, so that dialling again will not help.
   */
  tlsProblem: string | undefined;
  readonly #token: string | undefined;

  constructor(host: string, { token, tls }: Credentials = {}) {
    // gRPC would refuse such a token too, but its error would quote the token.
    if (token !== undefined && !/^[\x21-\x7e]+$/.test(token)) {
      throw new TiercacheError('INVALID', 'a token is printable ASCII, with no space or line break');
    }
    this.#token = token;
    this.channel = tls
      ? new TlsCredentials(contextOf(tls), tls.serverName ?? host, (problem) => {
          this.tlsProblem = problem;
        })
      : ChannelCredentials.createInsecure();
  }

  metadata(): Metadata {
    const metadata = new Metadata();
    if (this.#token !== undefined) metadata.set(AUTHORIZATION, `Bearer ${this.#token}`);
    return metadata;
  }
}

function contextOf(tls: ClientTls): SecureContext {
  const { ca, cert, key } = tls;
  const context = contexts.get(tls) ?? parsingPems(() => createSecureContext({ ...TLS_OPTIONS, ca, cert, key }));
  contexts.set(tls, context);
  return context;
}

export function parsingPems<T>(parse: () => T): T {
  try {
    return parse();
  } catch (cause) {
    const problem = cause instanceof Error ? cause.message : 'it does not parse';
    throw new TiercacheError('INVALID', `the TLS certificate or key cannot be used: ${problem}`, { cause });
  }
}

/**
 * Replaces gRPC's TLS credentials, which send an IP address as the server name (RFC 6066 forbids that) and do not
 * report why a handshake failed.
 */
class TlsCredentials extends ChannelCredentials {
  constructor(
    private readonly context: SecureContext,
    private readonly name: string,
    private readonly onHandshake: (problem: string | undefined) => void,
  ) {
    super();
  }

  _isSecure(): boolean {
    return true;
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(): experimental.SecureConnector {
    const { context: secureContext, name, onHandshake } = this;
    return {
      connect: (plain) =>
        new Promise((resolve, reject) => {
          const socket = connect({
            socket: plain,
            secureContext,
            ALPNProtocols: ['h2'],
            // This is set explicitly, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn the check off.
            rejectUnauthorized: true,
            ...(isIP(name) ? {} : { servername: name }),
            checkServerIdentity: (_, certificate) => checkServerIdentity(name, certificate),
          });
          const onError = (error: Error) => {
            onHandshake(tlsProblemOf(error, name));
            reject(error);
          };
          socket.on('error', () => {}).once('error', onError);
          socket.once('close', () => reject(new Error('Connection closed')));
          socket.once('secureConnect', () => {
            socket.off('error', onError);
            onHandshake(undefined);
            resolve({ socket, secure: true });
          });
        }),
      waitForReady: () => Promise.resolve(),
      getCallCredentials: () => CallCredentials.createEmpty(),
      destroy() {},
    };
  }
}
