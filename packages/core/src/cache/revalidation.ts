import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Upstream } from '../parent/upstream.ts';
import type { Copies, Copy } from './copies.ts';
import type { Fetches } from './fetches.ts';

/**
 * Checks the suspect copies in the background after a reset, the most used first, and a bounded number at a time (R8).
 * Each check is an ordinary fetch that names the version which this node has, so an unchanged value is not sent again.
 * A parent that lacks the key fetches it too, which is how a restarted parent gets warm.
 *
 * There can be millions of copies, so each tick scans a slice of them. The checks start at once, with the most used of
 * the suspect copies that the scan has found so far.
 */
export class Revalidation {
  /** The keys still to check, by the number of binary digits in their count of hits. The last list is never empty. */
  private byMagnitude: Key[][] = [];
  private queued = 0;
  /** The scan starts only once there is a lease, so that repeated resets cost nothing. */
  private scan: Iterator<Copy, undefined> | 'due' | undefined;
  private scanned = 0;
  /** How many more keys that no longer need a check may be passed over before the next tick. */
  private skipsLeft = 0;
  private inFlight = 0;
  private lastTickAt = -Infinity;

  constructor(
    private readonly context: Context,
    private readonly copies: Copies,
    private readonly fetches: Fetches,
    private readonly upstream: Upstream,
  ) {}

  get size(): number {
    return this.inFlight + this.queued + (this.scan ? Math.max(0, this.copies.size - this.scanned) : 0);
  }

  restart(): void {
    this.scan = 'due';
    this.byMagnitude = [];
    this.queued = this.scanned = 0;
  }

  /** Is called on each tick. */
  advance(now: number): void {
    const since = this.lastTickAt;
    this.lastTickAt = now;
    // A very short lease can begin and end between every two ticks, so any lease since the last tick counts.
    if ((!this.scan && this.queued === 0) || !this.hadLeaseSince(since)) return;
    const limit = 5 * this.context.bounds.sliceKeys;
    this.skipsLeft = limit;
    this.scanSlice(limit);
    this.startChecks();
  }

  private hadLeaseSince(moment: number): boolean {
    return this.upstream.attached && this.upstream.leaseLeft(moment) > 0;
  }

  private scanSlice(limit: number): void {
    if (this.scan === 'due') this.scan = this.copies.scan();
    for (let step = 0; this.scan && step < limit; step++) {
      const copy = this.scan.next().value;
      this.scanned++;
      if (!copy) this.scan = undefined;
      else if (copy.suspect) this.enqueue(copy);
    }
  }

  private enqueue({ key, hits }: Copy): void {
    const magnitude = 32 - Math.clz32(hits);
    while (this.byMagnitude.length <= magnitude) this.byMagnitude.push([]);
    this.byMagnitude[magnitude]?.push(key);
    this.queued++;
  }

  private takeMostUsed(): Key | undefined {
    const key = this.byMagnitude.at(-1)?.pop();
    while (this.byMagnitude.at(-1)?.length === 0) this.byMagnitude.pop();
    if (key !== undefined) this.queued--;
    return key;
  }

  private startChecks(): void {
    const { revalidations, requests } = this.context.bounds;
    while (this.skipsLeft > 0 && this.inFlight < revalidations && this.upstream.requests.size < requests / 2) {
      const key = this.takeMostUsed();
      if (key === undefined) break;
      if (!this.copies.suspectEntry(key) || this.fetches.has(key)) {
        this.skipsLeft--;
        continue;
      }
      this.inFlight++;
      this.fetches.revalidate(key, () => {
        this.inFlight--;
        if (this.hadLeaseSince(this.context.host.now())) this.startChecks();
      });
    }
  }
}
