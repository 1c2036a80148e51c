/** Admits or refuses each gRPC call from its headers alone, before any of its messages is read. */
import { type Metadata, ServerInterceptingCall, type ServerInterceptor, status } from '@grpc/grpc-js';
import { TiercacheError } from '@tiercache/core';
import type { ConnectionTable } from './connection-table.ts';
import { AUTHORIZATION } from './grpc.ts';
import { statusOf } from './services/statuses.ts';

/**
 * Identifies the caller, or throws a `TiercacheError` to refuse the call. `path` is like
 * `/tiercache.v1.CacheService/Get`.
 */
export type Admit = (path: string, authorization: string | undefined) => unknown;

const callers = new WeakMap<Metadata, unknown>();

/** What `admit` returned for this call. */
export function callerOf(call: { readonly metadata: Metadata }): unknown {
  return callers.get(call.metadata);
}

export function admission(admit: Admit | undefined, connections: ConnectionTable): ServerInterceptor {
  return ({ path }, call) => {
    let endCall: (() => void) | undefined;
    function onReceiveMetadata(metadata: Metadata, next: (metadata: Metadata) => void): void {
      const [authorization] = metadata.get(AUTHORIZATION);
      // The token is removed, so that no handler can log it by accident.
      metadata.remove(AUTHORIZATION);
      try {
        callers.set(metadata, admit?.(path, authorization?.toString()));
        endCall = connections.startCall(call.getPeer());
      } catch (error) {
        const unforeseen = { code: status.INTERNAL, details: 'the node could not check the credentials' };
        call.sendStatus(error instanceof TiercacheError ? statusOf(error) : unforeseen);
        return;
      }
      next(metadata);
    }
    // grpc-js reports every end of a call as a cancellation, once.
    return new ServerInterceptingCall(call, {
      start: (next) => next({ onReceiveMetadata, onCancel: () => endCall?.() }),
    });
  };
}
