import { Histogram } from './histogram.ts';

/**
 * This many requests at the start of each period are all timed. After them, the gaps between samples grow with the
 * count.
 */
const EXACT = 32;

/**
 * Chooses which requests to time, since timing all would slow a busy node. A quiet node times every request, and a node
 * with 100,000 requests in a period times a few hundred. Each sample is weighted by the gap since the one before. The
 * gaps are random, so that a periodic pattern in the traffic cannot bias the result.
 */
export class Sampler {
  readonly histogram = new Histogram();
  #seen = 0;
  #gap = 1;
  #countdown = 1;

  constructor(private readonly random: () => number = Math.random) {}

  /** Counts a request. If the request is to be timed, returns the function to call when it is answered. */
  next(): (() => void) | undefined {
    return --this.#countdown > 0 ? undefined : this.#take();
  }

  startPeriod(): void {
    this.#seen = 0;
    this.#gap = 1;
    this.#countdown = 1;
  }

  #take(): () => void {
    const weight = this.#gap;
    const start = performance.now();
    this.#seen += weight;
    this.#gap = 1 + Math.floor((this.random() * this.#seen) / EXACT);
    this.#countdown = this.#gap;
    return () => this.histogram.observe(performance.now() - start, weight);
  }
}
