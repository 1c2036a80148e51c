/**
 * Crashes and delays, put between a node's core and its links, so that the core knows nothing of them.
 *
 * A crash must look like a machine that has stopped, not like a process that has exited: peers get no closed
 * connection to help them. So a crash cuts each link off from the core and leaves it open, and only recovery ends it.
 */
import { formatDuration, type Link, type LinkHandler } from '@tiercache/core';
import type { AcceptOf, Dialect, DialOf } from '../dialects.ts';
import { Holding } from './holding.ts';

export interface InjectorHost {
  now(): number;
  /** Every link has just fallen silent. `recoverAfterMs` is 0 for a crash that lasts. */
  onCrash(recoverAfterMs: number, cause: string): void;
  onOverflow(): void;
}

/** One link, seen from between the network and the core. */
interface Splice {
  /** False once the core and the link no longer hear each other. */
  connected: boolean;
  end(reason: string): void;
}

export class FaultInjector {
  readonly #host: InjectorHost;
  readonly #splices = new Set<Splice>();
  readonly #holding = new Holding();
  #crashed = false;
  #armedCrash: { readonly on: string; readonly recoverAfterMs: number } | undefined;
  /** By message name. */
  readonly #armedDelays = new Map<string, number>();
  #delayMs = 0;

  constructor(host: InjectorHost) {
    this.#host = host;
  }

  get crashed(): boolean {
    return this.#crashed;
  }

  /** What is armed or in force, in words. */
  describe(): string[] {
    const faults = [...this.#armedDelays].map(([on, ms]) => `delay of ${formatDuration(ms)} at the next ${on}`);
    if (this.#delayMs > 0) faults.push(`delay of ${formatDuration(this.#delayMs)} on every message`);
    if (this.#armedCrash) faults.push(`crash at the next ${this.#armedCrash.on}`);
    return faults;
  }

  crash(recoverAfterMs: number, cause = 'on request'): void {
    this.#crashed = true;
    for (const splice of this.#splices) splice.connected = false;
    this.#holding.clear();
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
    for (const splice of this.#splices) splice.end(reason);
    this.#splices.clear();
    this.#crashed = false;
  }

  tick(): void {
    this.#holding.release(this.#host.now());
  }

  /** A unary call is like a link that carries one request. `handle` runs now, later or never. */
  admit(name: string, payloadBytes: number, handle: () => void): void {
    if (!this.#crashed) this.#receive({ connected: true }, name, payloadBytes, handle);
  }

  wrapAccept<In, Out>(accept: AcceptOf<In, Out>, dialect: Dialect<NoInfer<In>>): AcceptOf<In, Out> {
    return (link) => {
      const splice = this.#splice((reason) => link.close(reason));
      const handler = splice.connected ? accept(this.#outgoing(splice, link)) : undefined;
      return this.#incoming(splice, handler, dialect);
    };
  }

  wrapDial<In, Out>(dial: DialOf<In, Out>, dialect: Dialect<NoInfer<In>>): DialOf<In, Out> {
    return (address, handler) => {
      const splice = this.#splice((reason) => link.close(reason));
      const link = dial(address, this.#incoming(splice, handler, dialect));
      return this.#outgoing(splice, link);
    };
  }

  #splice(end: (reason: string) => void): Splice {
    const splice = { connected: !this.#crashed, end };
    this.#splices.add(splice);
    return splice;
  }

  #outgoing<Out>(splice: Splice, link: Link<Out>): Link<Out> {
    return {
      send(message) {
        if (splice.connected) link.send(message);
      },
      close: (reason, code) => {
        if (!splice.connected) return;
        splice.connected = false;
        this.#splices.delete(splice);
        link.close(reason, code);
      },
      get backlog() {
        return link.backlog;
      },
    };
  }

  #incoming<In>(splice: Splice, handler: LinkHandler<In> | undefined, dialect: Dialect<In>): LinkHandler<In> {
    return {
      onMessage: (message) => {
        if (!splice.connected) return;
        const armed = this.#armedCrash !== undefined || this.#armedDelays.size > 0;
        if (!armed && this.#delayMs === 0 && !this.#holding.has(splice)) handler?.onMessage(message);
        else {
          const { type } = dialect.describe(message);
          this.#receive(splice, type, dialect.payloadBytes(message), () => handler?.onMessage(message));
        }
      },
      onClose: (reason, code) => {
        const close = () => {
          this.#splices.delete(splice);
          if (!splice.connected) return;
          splice.connected = false;
          handler?.onClose(reason, code);
        };
        if (this.#holding.has(splice)) this.#holding.hold(splice, 0, 0, close);
        else close();
      },
    };
  }

  #receive(link: Pick<Splice, 'connected'>, name: string, payloadBytes: number, handle: () => void): void {
    const deliver = () => {
      if (!link.connected || this.#crashed) return;
      if (this.#armedCrash?.on === name) this.crash(this.#armedCrash.recoverAfterMs, `at a ${name}`);
      else handle();
    };
    const delayMs = Math.max(this.#delayMs, this.#armedDelays.get(name) ?? 0);
    this.#armedDelays.delete(name);
    if (delayMs === 0 && !this.#holding.has(link)) deliver();
    else this.#holding.hold(link, this.#host.now() + delayMs, payloadBytes, deliver);
    if (this.#holding.overflowing) {
      this.#host.onOverflow();
      this.#holding.release(Number.POSITIVE_INFINITY);
    }
  }

  #endDelays(): void {
    this.#armedDelays.clear();
    this.#delayMs = 0;
    this.#holding.release(Number.POSITIVE_INFINITY);
  }
}
