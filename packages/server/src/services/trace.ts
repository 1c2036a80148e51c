import type { ServerWritableStream } from '@grpc/grpc-js';
import { TiercacheError } from '@tiercache/core';
import type { TraceEvent, TraceRequest, TraceResponse } from '@tiercache/transport/services';
import type { HostedNode } from '../hosted-node.ts';
import { failureStatus } from './calls.ts';
import { checkCacheKnown } from './inspect.ts';
import { cacheNamed, keyNamed } from './requests.ts';

const MAX_TRACES = 16;
const MAX_WAITING_EVENTS = 10_000;
/**
 * A response is sent at this interval even if it is empty, which tells the caller that it has all the events so far.
 */
const RESPONSE_MS = 25;

export function trace(node: HostedNode, call: ServerWritableStream<TraceRequest, TraceResponse>): void {
  try {
    stream(node, call);
  } catch (error) {
    call.emit('error', failureStatus(error, node.log));
  }
}

function stream(node: HostedNode, call: ServerWritableStream<TraceRequest, TraceResponse>): void {
  const { traces } = node.instrumentation;
  const key = keyNamed(call.request.cache, call.request.key);
  checkCacheKnown(node, cacheNamed(call.request.cache));
  if (traces.size >= MAX_TRACES) {
    throw new TiercacheError('OVERLOADED', `${node.config.id} has ${MAX_TRACES} traces already, which is the limit`);
  }
  if (call.cancelled) return;

  const waiting: TraceEvent[] = [];
  const remove = traces.add(key, (event) => {
    if (waiting.push(event) < MAX_WAITING_EVENTS) return;
    fail(new TiercacheError('OVERLOADED', 'the key has more messages than the trace can carry'));
  });
  const timer = setInterval(() => {
    if (node.stopping) fail(node.stoppingError());
    else if (!call.writableNeedDrain) call.write({ events: waiting.splice(0) });
  }, RESPONSE_MS);
  const end = () => {
    remove();
    clearInterval(timer);
  };
  const fail = (error: TiercacheError) => {
    end();
    call.emit('error', failureStatus(error, node.log));
  };
  call.once('cancelled', end).once('close', end).write({ events: [] });
}
