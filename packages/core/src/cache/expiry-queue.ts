const BUCKET_MS = 250;

/** Items looked at in one call, so that many falling due together do not stall the node. */
const MAX_ITEMS_PER_CALL = 10_000;

export interface Expirable<T> {
  /** `Infinity` for never. It may move later without the timetable being told. */
  readonly dueAt: number;
  /** The timetable's own. */
  expiryBucket: Set<T> | undefined;
}

/** Finds the items that have fallen due, a quarter of a second late at most, in constant time for each. */
export class ExpiryQueue<T extends Expirable<T>> {
  private readonly buckets = new Map<number, Set<T>>();
  /** No earlier slot exists. */
  private firstBucket = Infinity;

  /** Adds an item, or moves it. */
  set(item: T): void {
    this.delete(item);
    if (item.dueAt === Infinity) return;
    const bucket = Math.ceil(item.dueAt / BUCKET_MS);
    item.expiryBucket = this.buckets.get(bucket) ?? new Set();
    this.buckets.set(bucket, item.expiryBucket.add(item));
    this.firstBucket = Math.min(this.firstBucket, bucket);
  }

  delete(item: T): void {
    item.expiryBucket?.delete(item);
    item.expiryBucket = undefined;
  }

  clear(): void {
    this.buckets.clear();
    this.firstBucket = Infinity;
  }

  takeDue(time: number, onDue: (item: T) => void): void {
    const last = Math.floor(time / BUCKET_MS);
    if (last - this.firstBucket > this.buckets.size) this.skipEmptyBuckets();
    for (let steps = 0; this.firstBucket <= last && steps < MAX_ITEMS_PER_CALL; steps++) {
      const bucket = this.firstBucket;
      for (const item of this.buckets.get(bucket) ?? []) {
        if (++steps > MAX_ITEMS_PER_CALL) return;
        if (item.dueAt > time) {
          this.set(item);
        } else {
          this.delete(item);
          onDue(item);
        }
      }
      this.buckets.delete(bucket);
      this.firstBucket = this.buckets.size === 0 ? Infinity : bucket + 1;
    }
  }

  private skipEmptyBuckets(): void {
    this.firstBucket = Infinity;
    for (const bucket of this.buckets.keys()) this.firstBucket = Math.min(this.firstBucket, bucket);
  }
}
