import type { Key } from '../entry.ts';

export interface Claim {
  readonly keys: readonly Key[];
  /** On how many of its keys another claim is ahead. */
  blockers: number;
}

/** A queue for each key. A claim joins all of its queues in one step, so no two claims can wait for each other. */
export class Locks<T extends Claim> {
  private readonly queues = new Map<Key, T[]>();

  get size(): number {
    return this.queues.size;
  }

  /** The claim that holds the key, and those that wait for it. */
  claimsOn(key: Key): readonly T[] {
    return this.queues.get(key) ?? [];
  }

  /** Whether the claim holds all of its keys at once. */
  acquire(claim: T): boolean {
    for (const key of claim.keys) {
      const queue = this.queues.get(key);
      if (queue) {
        queue.push(claim);
        claim.blockers++;
      } else {
        this.queues.set(key, [claim]);
      }
    }
    return claim.blockers === 0;
  }

  /** Withdraws a claim, held or waiting, and returns the claims that now hold all of their keys. */
  release(claim: T): T[] {
    const unblocked: T[] = [];
    for (const key of claim.keys) {
      const queue = this.queues.get(key) ?? [];
      if (queue[0] !== claim) {
        queue.splice(queue.indexOf(claim), 1);
        continue;
      }
      queue.shift();
      const next = queue[0];
      if (!next) this.queues.delete(key);
      else if (--next.blockers === 0) unblocked.push(next);
    }
    return unblocked;
  }
}
