import { assert } from '../errors.ts';
import type { Policy, Slot } from './policy.ts';
import { SlotQueue } from './slot-queue.ts';

/** Keeps a count a small integer, which the engine stores without a heap object. */
const MAX_USES = 2 ** 30 - 1;

/** The slots that were read equally often, in the order in which they got there. */
class Rank extends SlotQueue {
  lower: Rank | undefined;
  higher: Rank | undefined;
}

/**
 * Gives up the slot that was read least often, and of those the one unread for longest. A read moves a slot only to
 * the neighbouring rank, so the ranks stay in order with no search.
 */
export class Lfu implements Policy {
  /** Stays when it is empty, unlike the others, to anchor the list. */
  private readonly unread = new Rank();
  private readonly ranks = new Map([[0, this.unread]]);

  add(slot: Slot): void {
    slot.uses = 0;
    this.unread.push(slot);
  }

  touch(slot: Slot): void {
    const from = this.rankOf(slot);
    const uses = Math.min(slot.uses + 1, MAX_USES);
    const to = this.ranks.get(uses) ?? this.insertAbove(from, uses);
    from.remove(slot);
    to.push(slot);
    this.dropIfEmpty(from, slot.uses);
    slot.uses = uses;
  }

  remove(slot: Slot): void {
    const rank = this.rankOf(slot);
    rank.remove(slot);
    this.dropIfEmpty(rank, slot.uses);
  }

  evict(): Slot | undefined {
    const rank = this.unread.length > 0 ? this.unread : this.unread.higher;
    const slot = rank?.shift();
    if (rank && slot) this.dropIfEmpty(rank, slot.uses);
    return slot;
  }

  private rankOf(slot: Slot): Rank {
    const rank = this.ranks.get(slot.uses);
    assert(rank, 'each slot is in the rank of its count');
    return rank;
  }

  private insertAbove(lower: Rank, uses: number): Rank {
    const rank = new Rank();
    rank.lower = lower;
    rank.higher = lower.higher;
    if (lower.higher) lower.higher.lower = rank;
    lower.higher = rank;
    this.ranks.set(uses, rank);
    return rank;
  }

  private dropIfEmpty({ length, lower, higher }: Rank, uses: number): void {
    if (length > 0 || !lower) return;
    lower.higher = higher;
    if (higher) higher.lower = lower;
    this.ranks.delete(uses);
  }
}
