import { cacheOf, type Entry, type Key, nameOf } from '../entry.ts';

/** A copy as a leaf's caller finds it. A new one is made for each new entry. */
export interface NamedCopy<Copy = { readonly entry: Entry }> {
  readonly copy: Copy;
  /** For the caller: whether the value's bytes are all ASCII, once it has looked. */
  ascii: boolean | undefined;
}

/** A leaf's copies by cache and name. To join the two into a key, and hash that, would cost more than the rest of a hit. */
export class NameIndex<Copy extends { readonly key: Key }> {
  private readonly caches = new Map<string, Map<string, NamedCopy<Copy>>>();

  get(cache: string, name: string): NamedCopy<Copy> | undefined {
    return this.caches.get(cache)?.get(name);
  }

  set(copy: Copy): void {
    const cache = cacheOf(copy.key);
    const names = this.caches.get(cache) ?? new Map<string, NamedCopy<Copy>>();
    this.caches.set(cache, names.set(nameOf(copy.key), { copy, ascii: undefined }));
  }

  delete({ key }: Copy): void {
    this.caches.get(cacheOf(key))?.delete(nameOf(key));
  }

  clear(): void {
    this.caches.clear();
  }
}
