import { batches } from '../batches.ts';
import type { Counters } from '../counters.ts';
import type { Key } from '../entry.ts';
import type { Upstream } from '../parent/upstream.ts';
import { DEFAULT_BOUNDS } from '../settings.ts';
import { sliceOfBacklog } from '../slices.ts';

const BATCH = 1000;

export interface KeyUse {
  /** Whether this node holds or watches the key, or a child holds it. */
  isHeld(key: Key): boolean;
  isBeingFetched(key: Key): boolean;
}

/**
 * Tells the parent, in batches, of the keys that are no longer held here or below (R7).
 *
 * A release waits for every request on its key, because of this schedule:
 * 1. A read goes up, and a release behind it.
 * 2. The parent answers the read, listing this node as a holder, and then unlists it.
 * 3. This node keeps the reply, and hears of no change to it.
 */
export class Releases {
  private readonly candidates = new Set<Key>();
  private ticksWaited = 0;

  constructor(
    private readonly upstream: Upstream,
    private readonly use: KeyUse,
    private readonly counters: Counters,
  ) {}

  get size(): number {
    return this.candidates.size;
  }

  keys(): Iterable<Key> {
    return this.candidates;
  }

  /** Notes that a copy, a watch or a child no longer holds the key. The next tick checks whether anything else does. */
  consider(key: Key): void {
    this.candidates.add(key);
  }

  /** After a reset the parent lists this node for no key, so there is nothing to release. */
  clear(): void {
    this.candidates.clear();
  }

  /** Looks at a slice of the candidates, oldest first. One that has to wait goes to the back. */
  tick(sliceKeys = DEFAULT_BOUNDS.sliceKeys): void {
    if (this.candidates.size === 0 || !this.upstream.attached) return;
    // Listing the keys being written visits every request. During a burst, wait until enough candidates share that cost.
    const requests = this.upstream.requests.size;
    if (requests > sliceKeys && requests > 8 * this.candidates.size && ++this.ticksWaited * sliceKeys < requests)
      return;
    this.ticksWaited = 0;
    const beingWritten = this.upstream.requests.keysBeingWritten();
    const keys: Key[] = [];
    let budget = sliceOfBacklog(this.candidates.size, sliceKeys);
    for (const key of this.candidates) {
      if (budget-- === 0) break;
      this.candidates.delete(key);
      if (this.use.isBeingFetched(key) || beingWritten.has(key)) {
        this.counters.releasesDeferred++;
        this.candidates.add(key);
      } else if (!this.use.isHeld(key)) {
        keys.push(key);
      }
    }
    this.counters.releases += keys.length;
    for (const batch of batches(keys, BATCH)) this.upstream.release(batch);
  }
}
