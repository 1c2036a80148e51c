import { Histogram } from './histogram.ts';

/** So many requests of a period are all timed. After them, the gaps grow with the traffic. */
const EXACT = 32;

/**
 * Chooses the requests to time: all on a quiet node, and some hundreds of a period's hundred thousand. A sample stands
 * for the gap before it, which is random, so that no rhythm in the traffic can hide a kind of request.
 */
export class Sampler {
  readonly histogram = new Histogram();
  #seen = 0;
  #gap = 1;
  #countdown = 1;

  constructor(private readonly random: () => number = Math.random) {}

  /** Counts a request. Gives the function to call at its answer, if it is to be timed. */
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
