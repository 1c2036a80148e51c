const BUCKETS_PER_DOUBLING = 32;
const SMALLEST_MS = 1e-4;
const DOUBLINGS = 48;

/** Records latencies in constant memory. The buckets are logarithmic, so a quantile is accurate to about 2%. */
export class QuantileHistogram {
  readonly #counts = new Float64Array(BUCKETS_PER_DOUBLING * DOUBLINGS);
  #total = 0;
  #maxMs = 0;

  add(ms: number): void {
    const exact = Math.ceil(Math.log2(Math.max(1, ms / SMALLEST_MS)) * BUCKETS_PER_DOUBLING);
    const bucket = Math.min(exact, this.#counts.length - 1);
    this.#counts[bucket] = (this.#counts[bucket] ?? 0) + 1;
    this.#total++;
    this.#maxMs = Math.max(this.#maxMs, ms);
  }

  /** The latency that this share of the samples did not exceed; 0 without samples. */
  quantile(share: number): number {
    let left = Math.ceil(share * this.#total);
    for (const [bucket, count] of this.#counts.entries()) {
      left -= count;
      if (left <= 0) return Math.min(this.#maxMs, SMALLEST_MS * 2 ** (bucket / BUCKETS_PER_DOUBLING));
    }
    return this.#maxMs;
  }
}
