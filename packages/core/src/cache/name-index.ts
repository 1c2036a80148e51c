import { cacheOf, type Entry, type Key, nameOf } from '../entry.ts';

/** A copy as a leaf's caller finds it. */
export interface NamedCopy {
  readonly entry: Entry;
  /** For the caller: whether the entry's bytes are all ASCII, once it has looked. */
  ascii: boolean | undefined;
}

/** A leaf's copies by cache and name. To join the two into a key, and hash that, would cost more than the rest of a hit. */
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

/** V8 makes a slice a view of its parent, and compares such a string far more slowly. */
function flat(text: string): string {
  return [text.slice(0, 1), text.slice(1)].join('');
}
