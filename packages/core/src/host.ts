/**
 * Everything that the core needs from the outside world. A real process supplies sockets and a clock, and the simulator
 * supplies fakes. No method here may call back into the core before it has returned.
 */
import type { CloseCode, NodeEvent } from './events.ts';
import type { DownMessage, UpMessage } from './messages.ts';

/** The sending end of a link. Messages arrive in order, and none is lost while the link lasts. */
export interface Link<Out> {
  /** Does nothing once the link has ended. */
  send(message: Out): void;
  /** Ends the link after the messages already sent, and tells the peer why. The local handler is not called again. */
  close(reason?: string, code?: CloseCode): void;
  /** Roughly how many bytes were sent but not yet taken by the network. */
  readonly backlog: number;
}

/** The receiving end of a link. */
export interface LinkHandler<In> {
  onMessage(message: In): void;
  /** The link could not be made, broke, or was closed by the peer. Called at most once, and last. */
  onClose(reason: string, code?: CloseCode): void;
}

export type Dial = (address: string, handler: LinkHandler<DownMessage>) => Link<UpMessage>;

export type Accept = (link: Link<DownMessage>) => LinkHandler<UpMessage>;

export interface Host {
  /** A monotonic clock in milliseconds, read afresh at each call. */
  now(): number;
  /** Uniform in [0, 1). */
  random(): number;
  /** Runs `work` in a later turn of the event loop, after the messages that have already arrived. */
  nextTurn(work: () => void): void;
  /** Something that an operator would want in the log. */
  report(event: NodeEvent): void;
  /** A duration that an operator would want in a histogram. */
  observe?(name: 'revokeWait', ms: number): void;
}

export interface CacheHost extends Host {
  dial: Dial;
}

/** The longest that a host waits between calls of its node's `tick`. Safety never depends on it; timeouts are only as exact as this. */
export const TICK_MS = 20;

/** A heartbeat leaves on the first tick after it is due, so a short heartbeat needs ticks that are shorter still. */
export function tickMsFor(heartbeatMs: number): number {
  return Math.max(1, Math.min(TICK_MS, Math.floor(heartbeatMs / 4)));
}
