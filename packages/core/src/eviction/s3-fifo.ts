import { checksum } from '../checksum.ts';
import type { Policy, Slot } from './policy.ts';
import { SlotQueue } from './slot-queue.ts';

/**
 * A slot's `uses` counts up from `SMALL` or `MAIN`, and so also identifies its queue. That saves a field in every copy.
 */
const SMALL = 0;
const MAIN = 4;
const SMALL_SHARE = 0.1;
const USES_TO_PROMOTE = 2;
const MAX_USES = 3;

/**
 * S3-FIFO. Most keys are read once, so a new key starts in a small queue and soon leaves unless it is read again.
 * The main queue gives a slot another round for each use. A key that returns shortly after it left the small queue
 * goes straight to the main one. A hit only raises a counter.
 */
export class S3Fifo implements Policy {
  private readonly small = new SlotQueue();
  private readonly main = new SlotQueue();
  /**
   * The ghost queue: checksums of keys recently evicted from the small queue. It is kept as two generations, and the
   * older one is dropped as a whole, so the order of the keys need not be stored.
   */
  private ghosts = new Set<number>();
  private olderGhosts = new Set<number>();

  add(slot: Slot): void {
    const ghost = ghostOf(slot);
    this.enter(slot, this.ghosts.delete(ghost) || this.olderGhosts.delete(ghost) ? MAIN : SMALL);
  }

  touch(slot: Slot): void {
    if (slot.uses % MAIN < MAX_USES) slot.uses++;
  }

  remove(slot: Slot): void {
    (slot.uses >= MAIN ? this.main : this.small).remove(slot);
  }

  evict(): Slot | undefined {
    for (;;) {
      const size = this.small.length + this.main.length;
      const slot = this.small.length >= size * SMALL_SHARE ? this.small.shift() : this.main.shift();
      if (!slot) return undefined;
      if (slot.uses >= MAIN) {
        if (slot.uses === MAIN) return slot;
        slot.uses--;
        this.main.push(slot);
      } else if (slot.uses >= USES_TO_PROMOTE) {
        this.enter(slot, MAIN);
      } else {
        this.addGhost(slot, size);
        return slot;
      }
    }
  }

  private enter(slot: Slot, queue: number): void {
    slot.uses = queue;
    (queue === MAIN ? this.main : this.small).push(slot);
  }

  private addGhost(slot: Slot, size: number): void {
    // The two halves together hold about as many keys as the main queue, on average.
    if (this.ghosts.size >= 0.6 * size) {
      this.olderGhosts = this.ghosts;
      this.ghosts = new Set();
    }
    this.ghosts.add(ghostOf(slot));
  }
}

/** The result is signed, so that V8 can store it as a small integer without a heap allocation. */
function ghostOf(slot: Slot): number {
  return checksum(slot.key) | 0;
}
