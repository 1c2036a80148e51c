import { Fifo } from './fifo.ts';
import type { Slot } from './policy.ts';

/** Evicts the slot that has gone unread for longest. */
export class Lru extends Fifo {
  override touch(slot: Slot): void {
    this.queue.remove(slot);
    this.queue.push(slot);
  }
}
