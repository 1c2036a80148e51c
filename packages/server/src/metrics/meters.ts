import { type DownMessage, type Link, type Message, TICK_MS } from '@tiercache/core';
import { Histogram } from './histogram.ts';
import { Sampler } from './sampler.ts';

const SAMPLING_PERIOD_MS = 1000;

/** The measurements that are taken outside the core. Unlike the core's counters, they survive crash mode. */
export class Meters {
  readonly requests = {
    read: new Sampler(),
    crit_read: new Sampler(),
    write: new Sampler(),
    crit_write: new Sampler(),
  };
  readonly revokeWait = new Histogram();
  readonly eventLoopDelay = new Histogram();
  readonly childLinks = new Set<Link<DownMessage>>();
  #tickedAt: number | undefined;
  #periodEnd = 0;

  samplerOf(type: 'read' | 'write', critical: boolean | undefined): Sampler {
    if (type === 'read') return critical ? this.requests.crit_read : this.requests.read;
    return critical ? this.requests.crit_write : this.requests.write;
  }

  tick(): void {
    const now = performance.now();
    if (this.#tickedAt !== undefined) this.eventLoopDelay.observe(Math.max(0, now - this.#tickedAt - TICK_MS));
    this.#tickedAt = now;
    if (now < this.#periodEnd) return;
    this.#periodEnd = now + SAMPLING_PERIOD_MS;
    for (const sampler of Object.values(this.requests)) sampler.startPeriod();
  }
}

/** Times the sampled requests of one link, from their arrival to their reply. */
export class RequestTimers {
  readonly #running = new Map<number, () => void>();

  constructor(private readonly meters: Meters) {}

  onReceived(message: Message): void {
    if (message.type !== 'read' && message.type !== 'write') return;
    const stop = this.meters.samplerOf(message.type, message.critical).next();
    if (stop) this.#running.set(message.id, stop);
  }

  onSent(message: DownMessage): void {
    // Revokes and resets have their own sequence of ids, so their ids must not be mistaken for those of replies.
    if (this.#running.size === 0 || !('id' in message) || message.type === 'revoke' || message.type === 'reset') return;
    const stop = this.#running.get(message.id);
    if (!stop) return;
    this.#running.delete(message.id);
    stop();
  }
}
