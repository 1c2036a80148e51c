const BUCKET_MS = 250;

export interface Expirable<T> {
  /** When the item expires, or `Infinity`. The item may postpone this without telling the queue. */
  readonly dueAt: number;
  /** The bucket that holds the item. Only the queue sets this. */
  expiryBucket: Set<T> | undefined;
}

/** A timing wheel: finds expired items in constant time each, at most a quarter of a second late. */
export class ExpiryQueue<T extends Expirable<T>> {
  private readonly buckets = new Map<number, Set<T>>();
  /** No bucket has a lower number than this. */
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

  /** Takes at most `limit` steps, so that many items which expire together do not stall the node. */
  takeDue(time: number, limit: number, onDue: (item: T) => void): void {
    const last = Math.floor(time / BUCKET_MS);
    if (last - this.firstBucket > this.buckets.size) this.skipEmptyBuckets();
    for (let steps = 0; this.firstBucket <= last && steps < limit; steps++) {
      const bucket = this.firstBucket;
      for (const item of this.buckets.get(bucket) ?? []) {
        if (++steps > limit) return;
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
