import { MAX_VALUE_BYTES, TiercacheError } from '@tiercache/core';
import type { FastifyInstance, FastifyRequest } from 'fastify';

export const MAX_REQUESTS = 256;
const MAX_BODY_BYTES = 128 * 2 ** 20;

interface InFlightRequest {
  bytes: number;
  /**
   * One for the connection, and one for the handler while it runs. A handler keeps running after its caller
   * disconnects, so the request counts as in flight until both have finished.
   */
  references: number;
}

/** Refuses a request, before its body is read, while too many requests or too many bytes of bodies are in flight. */
export function limitRequestsInFlight(app: FastifyInstance): void {
  const inFlight = new Map<FastifyRequest, InFlightRequest>();
  let bytes = 0;

  function addBytes(request: FastifyRequest, more: number): void {
    const usage = inFlight.get(request);
    if (!usage) return;
    usage.bytes += more;
    bytes += more;
  }

  function release(request: FastifyRequest): void {
    const usage = inFlight.get(request);
    if (!usage || --usage.references > 0) return;
    bytes -= usage.bytes;
    inFlight.delete(request);
  }

  app.addHook('onRequest', async (request, reply) => {
    const expected = bodyBytesOf(request);
    if (inFlight.size >= MAX_REQUESTS) throw overloaded(`${MAX_REQUESTS} requests`);
    if (bytes + expected > MAX_BODY_BYTES) throw overloaded('128 MiB of bodies');
    const { socket } = request.raw;
    if (socket.destroyed) return;
    inFlight.set(request, { bytes: 0, references: 1 });
    addBytes(request, expected);
    // Listen on the socket too, because a pipelined response that is still queued gets no 'close' event.
    const ended = () => {
      socket.off('close', ended);
      reply.raw.off('close', ended);
      release(request);
    };
    socket.setMaxListeners(0).on('close', ended);
    reply.raw.on('close', ended);
  });

  app.addHook('onRoute', (route) => {
    const { handler } = route;
    route.handler = async function (request, reply) {
      const usage = inFlight.get(request);
      if (usage) usage.references++;
      try {
        return await handler.call(this, request, reply);
      } finally {
        if (usage) release(request);
      }
    };
  });

  app.addHook('onSend', async (request, _reply, payload) => {
    if (typeof payload === 'string' || Buffer.isBuffer(payload)) addBytes(request, payload.length);
  });
}

function bodyBytesOf({ headers }: FastifyRequest): number {
  if (headers['transfer-encoding']) return MAX_VALUE_BYTES;
  return Math.min(Number(headers['content-length'] ?? 0), MAX_VALUE_BYTES);
}

function overloaded(limit: string): TiercacheError {
  return new TiercacheError('OVERLOADED', `the console is at its limit of ${limit} in flight`);
}
