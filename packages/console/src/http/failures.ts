/** Turns errors into HTTP responses. */
import { MAX_VALUE_BYTES, TiercacheError } from '@tiercache/core';
import type { Log } from '@tiercache/server';
import type { FastifyError, FastifyReply } from 'fastify';
import type { Api } from '../api/responses.ts';
import { messageOf } from '../display.ts';

type Code = Api['Failure']['code'];

const STATUS_OF: Readonly<Record<Code, number>> = {
  INVALID: 400,
  UNAUTHENTICATED: 401,
  FORBIDDEN: 403,
  NOT_FOUND: 404,
  UNKNOWN_CACHE: 404,
  CONFLICT: 409,
  ABORTED: 409,
  TOO_LARGE: 413,
  INTERNAL: 500,
  STORE_FAILED: 502,
  UNAVAILABLE: 503,
  OVERLOADED: 503,
  CLOSED: 503,
  // Not 503, which callers take to mean that the write is safe to retry.
  OUTCOME_UNKNOWN: 504,
};

/** An error with an explicit HTTP status, for cases that a `TiercacheError` code cannot express. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    readonly code: Code,
    message: string,
  ) {
    super(message);
  }
}

export function replyWithError(
  reply: FastifyReply,
  code: Code,
  message: string,
  status = STATUS_OF[code],
): FastifyReply {
  // Advertise Basic authentication, because that scheme makes a browser prompt for credentials.
  if (code === 'UNAUTHENTICATED') reply.header('www-authenticate', 'Basic realm="tiercache", charset="UTF-8"');
  if (code === 'OVERLOADED') reply.header('retry-after', '1');
  return reply.code(status).type('application/json').send({ code, message });
}

export function sendFailure(reply: FastifyReply, error: unknown, log: Log): FastifyReply {
  if (error instanceof TiercacheError) return replyWithError(reply, error.code, error.message);
  if (error instanceof HttpError) return replyWithError(reply, error.code, error.message, error.status);
  const { statusCode = 500 } = error as FastifyError;
  if (statusCode === 413) {
    // Keep the connection open. Closing it while the caller is still sending would reset it before the error is read.
    reply.removeHeader('connection');
    return replyWithError(reply, 'TOO_LARGE', `the body exceeds the limit of 8 MiB (${MAX_VALUE_BYTES} bytes)`);
  }
  if (statusCode < 500) return replyWithError(reply, 'INVALID', messageOf(error), statusCode);
  log.write('error', { type: 'request', message: (error instanceof Error && error.stack) || messageOf(error) });
  return replyWithError(reply, 'INTERNAL', 'the console failed; its log has the cause');
}
