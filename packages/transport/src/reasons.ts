/**
 * Turns gRPC statuses and TLS errors into the reason for a link's end, worded for an operator, and into its close code.
 */
import type { PeerCertificate } from 'node:tls';
import { type StatusObject, status } from '@grpc/grpc-js';
import type { CloseCode } from '@tiercache/core';
import { refusalOf } from './services/statuses.ts';

export const CLOSED_BY_PEER = 'closed by the peer';
export const CONNECTION_LOST = 'connection lost';

const MAX_REASON_LENGTH = 300;

/** grpc-js reports a socket's error only as text inside its own message, so these patterns match that text. */
const SOCKET_REASONS: readonly (readonly [RegExp, string])[] = [
  [/ECONNREFUSED/, 'connection refused'],
  [/ENOTFOUND|EAI_/, 'host name not found'],
  [/EHOSTUNREACH|ENETUNREACH|EADDRNOTAVAIL/, 'host unreachable'],
  [/ETIMEDOUT/, 'connection timed out'],
  [/EMFILE|ENFILE/, 'too many open files'],
  [/Protocol error/, 'the peer does not speak gRPC'],
  [/ECONNRESET|EPIPE|Connection dropped|Connection closed|RST_STREAM|Failed to connect|Write error/, CONNECTION_LOST],
];

const CLOSE_CODES: Readonly<Record<CloseCode, true>> = { UNAUTHENTICATED: true, FORBIDDEN: true, STANDING_BY: true };

/** The arguments of `LinkHandler.onClose`. */
export interface CloseCause {
  readonly reason: string;
  readonly code?: CloseCode | undefined;
}

/** Gives `undefined` for a code that this version does not know. */
export function knownCloseCode(code: string | undefined): CloseCode | undefined {
  return code !== undefined && Object.hasOwn(CLOSE_CODES, code) ? (code as CloseCode) : undefined;
}

/** The cause to report when the credentials or the TLS set-up keep a link from being made. */
export function unauthenticated(problem: string): CloseCause {
  return { reason: `UNAUTHENTICATED: ${problem}`, code: 'UNAUTHENTICATED' };
}

export function causeOfStatus(ended: StatusObject): CloseCause {
  const refusal = refusalOf(ended);
  if (!refusal) return { reason: describeStatus(ended) };
  return { reason: printable(`${refusal.code}: ${refusal.message}`), code: knownCloseCode(refusal.code) };
}

function describeStatus({ code, details }: StatusObject): string {
  if (code === status.OK) return CLOSED_BY_PEER;
  if (code === status.CANCELLED) return CONNECTION_LOST;
  if (code === status.UNIMPLEMENTED) return 'the peer takes no links';
  return SOCKET_REASONS.find(([pattern]) => pattern.test(details))?.[1] ?? printable(details || status[code]);
}

const TLS_PROBLEMS: readonly (readonly [RegExp, string])[] = [
  [
    /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)|CERT_SIGNATURE/,
    "the node's certificate is signed by an unknown CA",
  ],
  [/CERT_HAS_EXPIRED/, "the node's certificate has expired"],
  [/CERT_NOT_YET_VALID/, "the node's certificate is not valid yet"],
  [/INVALID_PURPOSE/, "the node's certificate is not meant for a server"],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, 'the client uses TLS, and this port does not'],
  [/PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/, 'this port does not take TLS 1.2 or later'],
];

/**
 * Names the configuration problem behind a failed handshake with `name`. Gives `undefined` if the connection merely
 * broke.
 */
export function tlsProblemOf(
  error: NodeJS.ErrnoException & { cert?: PeerCertificate },
  name: string,
): string | undefined {
  const { code = '', cert } = error;
  if (code !== 'ERR_TLS_CERT_ALTNAME_INVALID') return TLS_PROBLEMS.find(([pattern]) => pattern.test(code))?.[1];
  return printable(`the node's certificate is not for ${name}, but for ${cert?.subjectaltname ?? 'another name'}`);
}

/** Shortens a peer's text and blanks its control characters, because it ends up in logs and on terminals. */
export function printable(reason: string): string {
  return reason.slice(0, MAX_REASON_LENGTH).replace(/\p{Cc}/gu, ' ');
}
