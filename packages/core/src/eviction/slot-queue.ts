import type { Slot } from './policy.ts';

/** A first-in, first-out queue, linked through the slots themselves. */
export class SlotQueue {
  length = 0;
  private head: Slot | undefined;
  private tail: Slot | undefined;

  get first(): Slot | undefined {
    return this.head;
  }

  push(slot: Slot): void {
    slot.previous = this.tail;
    if (this.tail) this.tail.next = slot;
    else this.head = slot;
    this.tail = slot;
    this.length++;
  }

  shift(): Slot | undefined {
    const slot = this.head;
    if (slot) this.remove(slot);
    return slot;
  }

  remove(slot: Slot): void {
    const { previous, next } = slot;
    if (previous) previous.next = next;
    else this.head = next;
    if (next) next.previous = previous;
    else this.tail = previous;
    slot.previous = slot.next = undefined;
    this.length--;
  }
}
