import { cacheOf, type Key, nameOf } from '../entry.ts';

/**
 * Finds a client's copies by cache and name, which is how an application asks for them. Joining the two into a full key
 * and hashing the result would cost more than all the rest of a hit.
 */
export class NameIndex<Copy extends { readonly key: Key }> {
  private readonly caches = new Map<string, Map<string, Copy>>();
  private lastCache = '';
  private lastNames: Map<string, Copy> | undefined;

  get(cache: string, name: string): Copy | undefined {
    if (cache !== this.lastCache || this.lastNames === undefined) {
      this.lastCache = cache;
      this.lastNames = this.caches.get(cache);
    }
    return this.lastNames?.get(name);
  }

  add(copy: Copy): void {
    const cache = cacheOf(copy.key);
    const names = this.caches.get(cache) ?? new Map<string, Copy>();
    this.caches.set(cache, names.set(flat(nameOf(copy.key)), copy));
  }

  delete({ key }: Copy): void {
    this.caches.get(cacheOf(key))?.delete(nameOf(key));
  }

  clear(): void {
    for (const names of this.caches.values()) names.clear();
  }
}

/** Copies a string. V8 represents a slice as a view of its parent string, and compares such a view far more slowly. */
function flat(text: string): string {
  return [text.slice(0, 1), text.slice(1)].join('');
}
