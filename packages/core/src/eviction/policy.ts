/**
 * A cached item as an eviction policy sees it. Every field but `key` belongs to the policy, which therefore needs no
 * allocation of its own for an item.
 */
export class Slot {
  previous: Slot | undefined = undefined;
  next: Slot | undefined = undefined;
  uses = 0;

  constructor(readonly key: string) {}
}

/** Chooses what a full cache evicts. Each call takes amortized constant time. */
export interface Policy {
  add(slot: Slot): void;
  /** The slot was read. */
  touch(slot: Slot): void;
  remove(slot: Slot): void;
  /** Removes a slot and returns it; `undefined` only if there is none. */
  evict(): Slot | undefined;
}

export type PolicyFactory = () => Policy;
