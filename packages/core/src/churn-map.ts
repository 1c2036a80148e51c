/** How many deleted keys may stay in the map, in addition to one for each live key. */
const SLACK = 2048;

/**
 * A map for keys that are added and deleted all the time. It does not keep the order of insertion.
 *
 * Under steady additions and deletions V8 keeps replacing a `Map`'s backing store, and each old store points to the
 * next. Once one of them is in the old generation, every value that passes through the map is promoted too, which makes
 * garbage collection expensive. So a deleted key keeps its slot here, and from time to time the live keys move to a new
 * `Map`.
 */
export class ChurnMap<K, V extends NonNullable<unknown> | null> {
  size = 0;
  private map = new Map<K, V | undefined>();

  get(key: K): V | undefined {
    return this.size === 0 ? undefined : this.map.get(key);
  }

  has(key: K): boolean {
    return this.get(key) !== undefined;
  }

  set(key: K, value: V): void {
    if (this.has(key)) this.map.set(key, value);
    else this.insert(key, value);
  }

  delete(key: K): boolean {
    const isPresent = this.has(key);
    if (isPresent) this.remove(key);
    return isPresent;
  }

  /** Like `set`, for a caller that has just found the key absent. It saves a lookup. */
  insert(key: K, value: V): void {
    if (this.map.size > 2 * this.size + SLACK) this.compact();
    this.size++;
    this.map.set(key, value);
  }

  /** Like `delete`, for a caller that has just found the key present. */
  remove(key: K): void {
    this.map.set(key, undefined);
    if (--this.size === 0 && this.map.size > SLACK) this.map = new Map();
  }

  private compact(): void {
    const live = new Map<K, V>();
    this.map.forEach((value, key) => {
      if (value !== undefined) live.set(key, value);
    });
    this.map = live;
  }

  /** A snapshot. */
  values(): V[] {
    const live: V[] = [];
    if (this.size > 0) for (const value of this.map.values()) if (value !== undefined) live.push(value);
    return live;
  }

  /** A snapshot. */
  entries(): [K, V][] {
    const live: [K, V][] = [];
    if (this.size > 0) for (const [key, value] of this.map) if (value !== undefined) live.push([key, value]);
    return live;
  }
}
