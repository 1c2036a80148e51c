/** A cached item as a policy sees it. The policy owns the fields beside `key`, so it allocates nothing for an item. */
export class Slot {
  previous: Slot | undefined = undefined;
  next: Slot | undefined = undefined;
  uses = 0;

  constructor(readonly key: string) {}
}

/** Chooses what a full cache gives up. Each call takes constant time, amortised. */
export interface Policy {
  add(slot: Slot): void;
  /** The slot was read. */
  touch(slot: Slot): void;
  remove(slot: Slot): void;
  /** Removes a slot and returns it; `undefined` only if there is none. */
  evict(): Slot | undefined;
}

export type PolicyFactory = () => Policy;
