import { nameOf } from '../entry.ts';
import { Fifo } from './fifo.ts';
import type { PolicyFactory, Slot } from './policy.ts';

/** A user's eviction policy for one cache. Keys do not include the cache's name, and no method may be asynchronous. */
export interface CustomPolicy {
  add(key: string): void;
  /** The key was read. */
  touch(key: string): void;
  /** The key has left the cache for a reason other than `evict`. */
  remove(key: string): void;
  /** Chooses a key to evict, stops tracking it, and returns it. */
  evict(): string | undefined;
}

/**
 * Wraps a user's policy. Its errors are reported to `onError`, and if it fails to choose a key, the oldest is evicted.
 */
export function customPolicy(create: () => CustomPolicy, onError: (error: unknown) => void = () => {}): PolicyFactory {
  return () => new GuardedPolicy(create, onError);
}

/** Tracks the slots in a FIFO queue of its own, so that the cache's size limit never depends on the user's code. */
class GuardedPolicy extends Fifo {
  private readonly slots = new Map<string, Slot>();
  private readonly policy: CustomPolicy | undefined;

  constructor(
    create: () => CustomPolicy,
    private readonly onError: (error: unknown) => void,
  ) {
    super();
    try {
      this.policy = create();
    } catch (error) {
      onError(error);
    }
  }

  override add(slot: Slot): void {
    const name = nameOf(slot.key);
    super.add(slot);
    this.slots.set(name, slot);
    this.notify('add', name);
  }

  override touch(slot: Slot): void {
    this.notify('touch', nameOf(slot.key));
  }

  override remove(slot: Slot): void {
    this.notify('remove', this.forget(slot));
  }

  override evict(): Slot | undefined {
    const oldest = this.queue.first;
    if (!oldest) return undefined;
    const chosen = this.askPolicy();
    if (chosen) this.forget(chosen);
    else this.remove(oldest);
    return chosen ?? oldest;
  }

  private forget(slot: Slot): string {
    const name = nameOf(slot.key);
    super.remove(slot);
    this.slots.delete(name);
    return name;
  }

  private askPolicy(): Slot | undefined {
    try {
      const name = this.catchRejection(this.policy?.evict());
      const slot = typeof name === 'string' ? this.slots.get(name) : undefined;
      if (slot) return slot;
      const shown = typeof name === 'string' ? JSON.stringify(name.slice(0, 80)) : String(name);
      throw new Error(`evict() returned ${shown}, which is not a key in the cache`);
    } catch (error) {
      this.onError(error);
      return undefined;
    }
  }

  private notify(method: 'add' | 'touch' | 'remove', name: string): void {
    try {
      this.catchRejection(this.policy?.[method](name));
    } catch (error) {
      this.onError(error);
    }
  }

  /** If the user wrote an `async` method, its error is a rejection, which would end the process if left unhandled. */
  private catchRejection(result: unknown): unknown {
    if (result instanceof Promise) result.catch(this.onError);
    return result;
  }
}
