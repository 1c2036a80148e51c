const EMPTY: ReadonlySet<never> = new Set();

/** A map from names to sets. A set is removed when it becomes empty. */
export class SetMap<T> {
  private readonly sets = new Map<string, Set<T>>();

  get size(): number {
    return this.sets.size;
  }

  names(): Iterable<string> {
    return this.sets.keys();
  }

  get(name: string): ReadonlySet<T> {
    return this.sets.get(name) ?? EMPTY;
  }

  add(name: string, item: T): void {
    const set = this.sets.get(name);
    if (set) set.add(item);
    else this.sets.set(name, new Set([item]));
  }

  delete(name: string, item: T): void {
    const set = this.sets.get(name);
    if (set?.delete(item) && set.size === 0) this.sets.delete(name);
  }
}
