/**
 * Injects crashes and delays between a node's core and its links, so that the core has no code for them.
 *
 * A crash must look like a machine that has stopped, not like a process that has exited, whose closed connections would
 * tell its peers at once. So a crash disconnects each link from the core but leaves it open, and peers have to time
 * out. The links are closed when the node recovers.
 */
import { formatDuration, type Link, type LinkHandler } from '@tiercache/core';
import type { AcceptOf, DialOf, LinkProtocol } from '../link-protocols.ts';
import { DelayQueues } from './delay-queues.ts';

export interface InjectorHost {
  now(): number;
  /** Called once every link has been silenced. `recoverAfterMs` is 0 if the node does not recover by itself. */
  onCrash(recoverAfterMs: number, cause: string): void;
  onOverflow(): void;
}

/** The injector's handle on one link. */
interface InterceptedLink {
  /** False once messages have stopped passing between the core and the link. */
  connected: boolean;
  end(reason: string): void;
}

export class FaultInjector {
  readonly #host: InjectorHost;
  readonly #links = new Set<InterceptedLink>();
  readonly #delayed = new DelayQueues();
  #crashed = false;
  #armedCrash: { readonly on: string; readonly recoverAfterMs: number } | undefined;
  /** The delay for the next message of each type. */
  readonly #armedDelays = new Map<string, number>();
  #delayMs = 0;

  constructor(host: InjectorHost) {
    this.#host = host;
  }

  get crashed(): boolean {
    return this.#crashed;
  }

  /** Describes the faults that are armed or in force, for the node's status. */
  describe(): string[] {
    const faults = [...this.#armedDelays].map(([on, ms]) => `delay of ${formatDuration(ms)} at the next ${on}`);
    if (this.#delayMs > 0) faults.push(`delay of ${formatDuration(this.#delayMs)} on every message`);
    if (this.#armedCrash) faults.push(`crash at the next ${this.#armedCrash.on}`);
    return faults;
  }

  crash(recoverAfterMs: number, cause = 'on request'): void {
    this.#crashed = true;
    for (const intercepted of this.#links) intercepted.connected = false;
    this.#delayed.clear();
    this.disarm();
    this.#host.onCrash(recoverAfterMs, cause);
  }

  crashOn(on: string, recoverAfterMs: number): void {
    this.#armedCrash = { on, recoverAfterMs };
  }

  delay(delayMs: number, on?: string): void {
    if (delayMs === 0) this.#endDelays();
    else if (on) this.#armedDelays.set(on, delayMs);
    else this.#delayMs = delayMs;
  }

  /** Forgets the armed crash and all delays, and lets held messages through. */
  disarm(): void {
    this.#armedCrash = undefined;
    this.#endDelays();
  }

  /** Ends every link that the crash silenced. Links made from now on reach the core. */
  endCrash(reason: string): void {
    for (const intercepted of this.#links) intercepted.end(reason);
    this.#links.clear();
    this.#crashed = false;
  }

  tick(): void {
    this.#delayed.release(this.#host.now());
  }

  /** Applies the faults to a unary call, as if it were a link with one request. `handle` runs now, later or never. */
  admit(name: string, payloadBytes: number, handle: () => void): void {
    if (!this.#crashed) this.#receive({ connected: true }, name, payloadBytes, handle);
  }

  wrapAccept<In, Out>(accept: AcceptOf<In, Out>, protocol: LinkProtocol<NoInfer<In>>): AcceptOf<In, Out> {
    return (link) => {
      const intercepted = this.#intercept((reason) => link.close(reason));
      const handler = intercepted.connected ? accept(this.#outgoing(intercepted, link)) : undefined;
      return this.#incoming(intercepted, handler, protocol);
    };
  }

  wrapDial<In, Out>(dial: DialOf<In, Out>, protocol: LinkProtocol<NoInfer<In>>): DialOf<In, Out> {
    return (address, handler) => {
      const intercepted = this.#intercept((reason) => link.close(reason));
      const link = dial(address, this.#incoming(intercepted, handler, protocol));
      return this.#outgoing(intercepted, link);
    };
  }

  #intercept(end: (reason: string) => void): InterceptedLink {
    const intercepted = { connected: !this.#crashed, end };
    this.#links.add(intercepted);
    return intercepted;
  }

  #outgoing<Out>(intercepted: InterceptedLink, link: Link<Out>): Link<Out> {
    return {
      send(message) {
        if (intercepted.connected) link.send(message);
      },
      close: (reason, code) => {
        if (!intercepted.connected) return;
        intercepted.connected = false;
        this.#links.delete(intercepted);
        link.close(reason, code);
      },
      get backlog() {
        return link.backlog;
      },
    };
  }

  #incoming<In>(
    intercepted: InterceptedLink,
    handler: LinkHandler<In> | undefined,
    protocol: LinkProtocol<In>,
  ): LinkHandler<In> {
    return {
      onMessage: (message) => {
        if (!intercepted.connected) return;
        const armed = this.#armedCrash !== undefined || this.#armedDelays.size > 0;
        if (!armed && this.#delayMs === 0 && !this.#delayed.has(intercepted)) handler?.onMessage(message);
        else {
          const { type } = protocol.describe(message);
          this.#receive(intercepted, type, protocol.payloadBytes(message), () => handler?.onMessage(message));
        }
      },
      onClose: (reason, code) => {
        const close = () => {
          this.#links.delete(intercepted);
          if (!intercepted.connected) return;
          intercepted.connected = false;
          handler?.onClose(reason, code);
        };
        if (this.#delayed.has(intercepted)) this.#delayed.enqueue(intercepted, 0, 0, close);
        else close();
      },
    };
  }

  #receive(link: Pick<InterceptedLink, 'connected'>, name: string, payloadBytes: number, handle: () => void): void {
    const deliver = () => {
      if (!link.connected || this.#crashed) return;
      if (this.#armedCrash?.on === name) this.crash(this.#armedCrash.recoverAfterMs, `at a ${name}`);
      else handle();
    };
    const delayMs = Math.max(this.#delayMs, this.#armedDelays.get(name) ?? 0);
    this.#armedDelays.delete(name);
    if (delayMs === 0 && !this.#delayed.has(link)) deliver();
    else this.#delayed.enqueue(link, this.#host.now() + delayMs, payloadBytes, deliver);
    if (this.#delayed.overflowing) {
      this.#host.onOverflow();
      this.#delayed.release(Number.POSITIVE_INFINITY);
    }
  }

  #endDelays(): void {
    this.#armedDelays.clear();
    this.#delayMs = 0;
    this.#delayed.release(Number.POSITIVE_INFINITY);
  }
}
