import { nameOf } from '../entry.ts';
import { Fifo } from './fifo.ts';
import type { PolicyFactory, Slot } from './policy.ts';

/** A user's eviction policy for one cache. Keys are as the user spells them, and no method may be asynchronous. */
export interface CustomPolicy {
  add(key: string): void;
  /** The key was read. */
  touch(key: string): void;
  /** The key has gone, other than through `evict`. */
  remove(key: string): void;
  /** Forgets one of the keys that it has, and returns it. */
  evict(): string | undefined;
}

/** Whatever the user's policy does wrong goes to `onMistake`, and the oldest key is evicted in place of its choice. */
export function customPolicy(create: () => CustomPolicy, onError: (error: unknown) => void = () => {}): PolicyFactory {
  return () => new GuardedPolicy(create, onError);
}

/** Keeps its own account of the slots, so that the cache's bound never depends on the user's code. */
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
      throw new Error(`evict() returned ${shown}, which is not a key that the cache has`);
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

  /** An `async` method throws by rejecting, which would end the process. */
  private catchRejection(result: unknown): unknown {
    if (result instanceof Promise) result.catch(this.onError);
    return result;
  }
}
