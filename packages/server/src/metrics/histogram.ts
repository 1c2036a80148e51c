/** The buckets' upper bounds. They span from a hit, which takes microseconds, to an operation's default timeout. */
export const BUCKETS_MS = [0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000];

/**
 * A histogram of durations. Unlike prom-client's, it takes weighted samples, and works before prom-client is loaded.
 */
export class Histogram {
  /** Cumulative counts: for each bound in `BUCKETS_MS`, the weight of the durations that do not exceed it. */
  readonly buckets = new Float64Array(BUCKETS_MS.length);
  count = 0;
  sumMs = 0;

  observe(ms: number, weight = 1): void {
    this.count += weight;
    this.sumMs += ms * weight;
    for (let index = BUCKETS_MS.length - 1; index >= 0 && ms <= (BUCKETS_MS[index] as number); index--)
      this.buckets[index] = (this.buckets[index] as number) + weight;
  }
}
