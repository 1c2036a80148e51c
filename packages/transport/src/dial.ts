/** The dialling end of a link. */
import { setMaxListeners } from 'node:events';
import { Client, type StatusObject } from '@grpc/grpc-js';
import {
  type Dial,
  type DownMessage,
  type Link,
  type LinkHandler,
  TiercacheError,
  type UpMessage,
} from '@tiercache/core';
import { parseAddress } from './address.ts';
import { type Credentials, DialCredentials } from './credentials.ts';
import { CHANNEL_OPTIONS, CLOSE_GRACE_MS, LINK_SERVICE, type StreamService } from './grpc.ts';
import { type CloseCause, CONNECTION_LOST, causeOfStatus, unauthenticated } from './reasons.ts';
import { destinationOf } from './resolver.ts';
import { StreamLink } from './stream-link.ts';

const GRACE_STEP_MS = 50;
const LOST: CloseCause = { reason: CONNECTION_LOST };

export interface Connection<Call = UpMessage> {
  readonly link: Link<Call>;
  /**
   * Resolves once the link has ended and holds no socket or timer. That is at most a second after `close`, not counting
   * stalls.
   */
  readonly freed: Promise<void>;
  /** Frees the connection at once, and discards what is unsent. The handler is not called again. */
  cut(): void;
}

export const dial: Dial = (address, handler) => openConnection(address, handler).link;

export function openConnection(
  address: string,
  handler: LinkHandler<DownMessage>,
  credentials?: Credentials,
): Connection {
  return openStream(LINK_SERVICE, address, handler, credentials);
}

/**
 * Dials a link. Each link has its own gRPC channel, so it inherits no backoff or cached DNS answer, and the core alone
 * decides when to retry.
 */
export function openStream<Call, Answer>(
  { method, dialerCodec }: StreamService<Call, Answer>,
  address: string,
  handler: LinkHandler<Answer>,
  credentials?: Credentials,
): Connection<Call> {
  const parsed = parseAddress(address);
  if (!parsed) return failedConnection(handler, { reason: 'not a host:port address' });
  let dialCredentials: DialCredentials;
  try {
    dialCredentials = new DialCredentials(parsed.host, credentials);
  } catch (error) {
    if (!(error instanceof TiercacheError)) throw error;
    return failedConnection(handler, unauthenticated(error.message));
  }

  const sockets = new AbortController();
  setMaxListeners(0, sockets.signal); // One for each address of the host.
  const { target, options } = destinationOf(parsed, sockets.signal);
  const client = new Client(target, dialCredentials.channel, {
    ...CHANNEL_OPTIONS,
    ...options,
    // With a retry buffer, a write counts as done before the network has taken it.
    'grpc.per_rpc_retry_buffer_size': 0,
  });
  const call = client.makeBidiStreamRequest(
    method.path,
    method.requestSerialize,
    method.responseDeserialize,
    dialCredentials.metadata(),
  );

  const dialedAt = performance.now();
  let answered = false;
  let grace: NodeJS.Timeout | undefined;
  const link = new StreamLink(call, dialerCodec(), () => {
    // If the peer has never answered, the grace period counts from the dial, so that closing a dead link is not slow.
    const usedMs = answered ? 0 : performance.now() - dialedAt;
    grace = afterRunningTime(CLOSE_GRACE_MS - usedMs, () => free(LOST));
  });

  function free({ reason, code }: CloseCause): void {
    if (sockets.signal.aborted) return;
    clearInterval(grace);
    call.cancel();
    client.close();
    sockets.abort();
    link.onStreamEnded(reason, code);
  }

  let cause = LOST;
  call.once('metadata', () => {
    answered = true;
  });
  call.on('error', () => {}); // The status says the same.
  call.once('status', (status: StatusObject) => {
    const { tlsProblem } = dialCredentials;
    cause = tlsProblem && !answered ? unauthenticated(tlsProblem) : causeOfStatus(status);
  });
  // The status can overtake the last frames, but `end` follows them. A stream whose write failed emits only `close`.
  for (const event of ['end', 'close']) call.once(event, () => setImmediate(() => free(cause)));
  link.start(() => handler);
  return {
    link,
    freed: new Promise((resolve) => sockets.signal.addEventListener('abort', () => resolve())),
    cut() {
      link.close();
      free(LOST);
    },
  };
}

/**
 * Calls `action` after `ms` of running time, in which a stall of this process counts as one short step. A plain timer
 * would fire as soon as the process woke, before the last frame was written. If that frame held a goodbye, the parent
 * would have to wait out a whole lease (R7). The timer repeats until it is cleared.
 */
function afterRunningTime(ms: number, action: () => void): NodeJS.Timeout {
  let leftMs = ms;
  return setInterval(() => {
    leftMs -= GRACE_STEP_MS;
    if (leftMs <= 0) action();
  }, GRACE_STEP_MS);
}

function failedConnection<Call, Answer>(handler: LinkHandler<Answer>, { reason, code }: CloseCause): Connection<Call> {
  const report = setImmediate(() => handler.onClose(reason, code));
  const close = () => clearImmediate(report);
  return { link: { send() {}, close, backlog: 0 }, freed: Promise.resolve(), cut: close };
}
