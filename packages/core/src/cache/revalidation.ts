import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Upstream } from '../parent/upstream.ts';
import type { Copies } from './copies.ts';
import type { Fetches } from './fetches.ts';

/**
 * Checks the suspect copies in the background after a reset, the most used first, and a bounded number at a time (R8).
 * Each check is an ordinary fetch that names the version which this node has, so an unchanged value is not sent again.
 * A parent that lacks the key fetches it too, which is how a restarted parent gets warm.
 */
export class Revalidation {
  /**
   * The keys still to check, the most used last. The list is built only once there is a lease, so that repeated resets
   * cost nothing.
   */
  private queue: Key[] | undefined = [];
  private inFlight = 0;

  constructor(
    private readonly context: Context,
    private readonly copies: Copies,
    private readonly fetches: Fetches,
    private readonly upstream: Upstream,
  ) {}

  get size(): number {
    return this.inFlight + (this.queue?.length ?? this.copies.size);
  }

  restart(): void {
    this.queue = undefined;
  }

  advance(): void {
    const { host, bounds } = this.context;
    if (this.queue?.length === 0) return;
    if (!this.upstream.attached || this.upstream.leaseLeft(host.now()) <= 0) return;

    this.queue ??= this.copies.suspectKeys();
    while (this.inFlight < bounds.revalidations && this.upstream.requests.size < bounds.requests / 2) {
      const key = this.queue.pop();
      if (key === undefined) break;
      if (!this.copies.suspectEntry(key) || this.fetches.has(key)) continue;
      this.inFlight++;
      this.fetches.revalidate(key, () => {
        this.inFlight--;
        this.advance();
      });
    }
  }
}
