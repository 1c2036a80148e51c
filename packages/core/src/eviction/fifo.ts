import type { Policy, Slot } from './policy.ts';
import { SlotQueue } from './slot-queue.ts';

/** Evicts the slot that was added first, however often it is read. */
export class Fifo implements Policy {
  protected readonly queue = new SlotQueue();

  add(slot: Slot): void {
    this.queue.push(slot);
  }

  touch(_slot: Slot): void {}

  remove(slot: Slot): void {
    this.queue.remove(slot);
  }

  evict(): Slot | undefined {
    return this.queue.shift();
  }
}
