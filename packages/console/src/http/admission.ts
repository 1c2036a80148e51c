import { MAX_VALUE_BYTES, TiercacheError } from '@tiercache/core';
import type { FastifyInstance, FastifyRequest } from 'fastify';

export const MAX_REQUESTS = 256;
const MAX_BODY_BYTES = 128 * 2 ** 20;

interface Place {
  bytes: number;
  /** The connection, and the handler while it runs: a caller that hangs up does not end the work that it began. */
  users: number;
}

/** Refuses a request, before its body is read, while too many requests or too many bytes of bodies are in flight. */
export function boundRequests(app: FastifyInstance): void {
  const places = new Map<FastifyRequest, Place>();
  let bytes = 0;

  function grow(request: FastifyRequest, more: number): void {
    const place = places.get(request);
    if (!place) return;
    place.bytes += more;
    bytes += more;
  }

  function leave(request: FastifyRequest): void {
    const place = places.get(request);
    if (!place || --place.users > 0) return;
    bytes -= place.bytes;
    places.delete(request);
  }

  app.addHook('onRequest', async (request, reply) => {
    const expected = bodyBytesOf(request);
    if (places.size >= MAX_REQUESTS) throw overloaded(`${MAX_REQUESTS} requests`);
    if (bytes + expected > MAX_BODY_BYTES) throw overloaded('128 MiB of bodies');
    const { socket } = request.raw;
    if (socket.destroyed) return;
    places.set(request, { bytes: 0, users: 1 });
    grow(request, expected);
    // A pipelined response that is still waiting for its turn does not hear of the connection's end.
    const ended = () => {
      socket.off('close', ended);
      reply.raw.off('close', ended);
      leave(request);
    };
    socket.setMaxListeners(0).on('close', ended);
    reply.raw.on('close', ended);
  });

  app.addHook('onRoute', (route) => {
    const { handler } = route;
    route.handler = async function (request, reply) {
      const place = places.get(request);
      if (place) place.users++;
      try {
        return await handler.call(this, request, reply);
      } finally {
        if (place) leave(request);
      }
    };
  });

  app.addHook('onSend', async (request, _reply, payload) => {
    if (typeof payload === 'string' || Buffer.isBuffer(payload)) grow(request, payload.length);
  });
}

function bodyBytesOf({ headers }: FastifyRequest): number {
  if (headers['transfer-encoding']) return MAX_VALUE_BYTES;
  return Math.min(Number(headers['content-length'] ?? 0), MAX_VALUE_BYTES);
}

function overloaded(limit: string): TiercacheError {
  return new TiercacheError('OVERLOADED', `the console is at its limit of ${limit} in flight`);
}
