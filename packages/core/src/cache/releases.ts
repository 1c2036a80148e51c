import { batches } from '../batches.ts';
import type { Counters } from '../counters.ts';
import type { Key } from '../entry.ts';
import type { Upstream } from '../parent/upstream.ts';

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

  tick(): void {
    if (this.candidates.size === 0 || !this.upstream.attached) return;
    const beingWritten = this.upstream.requests.keysBeingWritten();
    const keys: Key[] = [];
    for (const key of this.candidates) {
      if (this.use.isBeingFetched(key) || beingWritten.has(key)) {
        this.counters.releasesDeferred++;
        continue;
      }
      this.candidates.delete(key);
      if (!this.use.isHeld(key)) keys.push(key);
    }
    this.counters.releases += keys.length;
    for (const batch of batches(keys, BATCH)) this.upstream.release(batch);
  }
}
