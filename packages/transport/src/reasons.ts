/** Why a link ended, in words for an operator. */
import { type StatusObject, status } from '@grpc/grpc-js';

export const CLOSED_BY_PEER = 'closed by the peer';
export const CONNECTION_LOST = 'connection lost';

const MAX_REASON_LENGTH = 300;

/** grpc-js passes on a socket's error only as text within its own. */
const SOCKET_REASONS: readonly (readonly [RegExp, string])[] = [
  [/ECONNREFUSED/, 'connection refused'],
  [/ENOTFOUND|EAI_/, 'host name not found'],
  [/EHOSTUNREACH|ENETUNREACH|EADDRNOTAVAIL/, 'host unreachable'],
  [/ETIMEDOUT/, 'connection timed out'],
  [/EMFILE|ENFILE/, 'too many open files'],
  [/Protocol error/, 'the peer does not speak gRPC'],
  [/ECONNRESET|EPIPE|Connection dropped|Connection closed|RST_STREAM|Failed to connect|Write error/, CONNECTION_LOST],
];

export function reasonOf({ code, details }: StatusObject): string {
  if (code === status.OK) return CLOSED_BY_PEER;
  if (code === status.CANCELLED) return CONNECTION_LOST;
  if (code === status.UNIMPLEMENTED) return 'the peer takes no links';
  return SOCKET_REASONS.find(([pattern]) => pattern.test(details))?.[1] ?? printable(details || status[code]);
}

/** A peer's words end up in logs and on terminals. */
export function printable(reason: string): string {
  return reason.slice(0, MAX_REASON_LENGTH).replace(/\p{Cc}/gu, ' ');
}
