import { ChurnMap } from '../churn-map.ts';
import type { Key } from '../entry.ts';

export interface LockRequest {
  readonly keys: readonly Key[];
  /** How many queues it is still waiting in. */
  blockers: number;
}

/**
 * A FIFO queue for each locked key. A request joins all of its queues in one step, so two requests can never wait for
 * each other.
 */
export class KeyQueues<T extends LockRequest> {
  private readonly queues = new ChurnMap<Key, T[]>();

  get size(): number {
    return this.queues.size;
  }

  /** The request that holds the key, followed by those that wait for it. */
  queueOf(key: Key): readonly T[] {
    return this.queues.get(key) ?? [];
  }

  /** Queues the request, and returns whether it holds all of its keys at once. */
  acquire(request: T): boolean {
    for (const key of request.keys) {
      const queue = this.queues.get(key);
      if (queue) {
        queue.push(request);
        request.blockers++;
      } else {
        this.queues.insert(key, [request]);
      }
    }
    return request.blockers === 0;
  }

  /** Removes a request, whether it holds its keys or waits. Returns the requests that now hold all of theirs. */
  release(request: T, keys = request.keys): T[] {
    const unblocked: T[] = [];
    for (const key of keys) {
      const queue = this.queues.get(key) ?? [];
      if (queue[0] !== request) {
        queue.splice(queue.indexOf(request), 1);
        continue;
      }
      const next = queue[1];
      if (!next) {
        this.queues.remove(key);
        continue;
      }
      queue.shift();
      if (--next.blockers === 0) unblocked.push(next);
    }
    return unblocked;
  }
}
