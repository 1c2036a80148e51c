import { ChurnMap } from '../churn-map.ts';
import type { Key } from '../entry.ts';

export interface LockRequest {
  readonly keys: readonly Key[];
  /** On how many of its keys another contender is ahead. */
  blockers: number;
}

/** A queue for each key. A contender joins all of its queues in one step, so no two contenders can wait for each other. */
export class KeyQueues<T extends LockRequest> {
  private readonly queues = new ChurnMap<Key, T[]>();

  get size(): number {
    return this.queues.size;
  }

  /** The contender that holds the key, and those that wait for it. */
  queueOf(key: Key): readonly T[] {
    return this.queues.get(key) ?? [];
  }

  /** Whether the contender holds all of its keys at once. */
  acquire(request: T): boolean {
    for (const key of request.keys) {
      const queue = this.queues.get(key);
      if (queue) {
        queue.push(request);
        request.blockers++;
      } else {
        this.queues.set(key, [request]);
      }
    }
    return request.blockers === 0;
  }

  /** Withdraws a contender, held or waiting, and returns the contenders that now hold all of their keys. */
  release(request: T, keys = request.keys): T[] {
    const unblocked: T[] = [];
    for (const key of keys) {
      const queue = this.queues.get(key) ?? [];
      if (queue[0] !== request) {
        queue.splice(queue.indexOf(request), 1);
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
