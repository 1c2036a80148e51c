import { assert } from '../errors.ts';
import type { Policy, Slot } from './policy.ts';
import { SlotQueue } from './slot-queue.ts';

/** Keeps a count within V8's small integers, which need no heap allocation. */
const MAX_USES = 2 ** 30 - 1;

/** The slots with the same read count, in the order in which they reached it. */
class FrequencyBucket extends SlotQueue {
  lower: FrequencyBucket | undefined;
  higher: FrequencyBucket | undefined;
}

/**
 * Evicts the least frequently read slot, and among equals the least recently read. The buckets form a linked list in
 * order of read count. A read moves a slot only to the next count, so the list stays sorted without a search.
 */
export class Lfu implements Policy {
  /** The bucket for a count of 0. It is the head of the list, so unlike the others it is kept when empty. */
  private readonly unread = new FrequencyBucket();
  private readonly buckets = new Map([[0, this.unread]]);

  add(slot: Slot): void {
    slot.uses = 0;
    this.unread.push(slot);
  }

  touch(slot: Slot): void {
    const from = this.bucketOf(slot);
    const uses = Math.min(slot.uses + 1, MAX_USES);
    const to = this.buckets.get(uses) ?? this.insertAbove(from, uses);
    from.remove(slot);
    to.push(slot);
    this.dropIfEmpty(from, slot.uses);
    slot.uses = uses;
  }

  remove(slot: Slot): void {
    const bucket = this.bucketOf(slot);
    bucket.remove(slot);
    this.dropIfEmpty(bucket, slot.uses);
  }

  evict(): Slot | undefined {
    const bucket = this.unread.length > 0 ? this.unread : this.unread.higher;
    const slot = bucket?.shift();
    if (bucket && slot) this.dropIfEmpty(bucket, slot.uses);
    return slot;
  }

  private bucketOf(slot: Slot): FrequencyBucket {
    const bucket = this.buckets.get(slot.uses);
    assert(bucket, 'each slot is in the bucket for its read count');
    return bucket;
  }

  private insertAbove(lower: FrequencyBucket, uses: number): FrequencyBucket {
    const bucket = new FrequencyBucket();
    bucket.lower = lower;
    bucket.higher = lower.higher;
    if (lower.higher) lower.higher.lower = bucket;
    lower.higher = bucket;
    this.buckets.set(uses, bucket);
    return bucket;
  }

  private dropIfEmpty({ length, lower, higher }: FrequencyBucket, uses: number): void {
    if (length > 0 || !lower) return;
    lower.higher = higher;
    if (higher) higher.lower = lower;
    this.buckets.delete(uses);
  }
}
