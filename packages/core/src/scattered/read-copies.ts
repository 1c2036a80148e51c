import type { Entry, Key } from '../entry.ts';

/** The estimated memory of a copy, not counting the key and the value. */
const COPY_BYTES = 200;

/**
 * Values that an L1 has read from other primaries, kept for caches with `keepReads`. They are not replicas: no primary
 * knows of them, and they are dropped when they get old or room runs out.
 */
export class ReadCopies {
  private readonly table = new Map<Key, { readonly entry: Entry; readonly until: number }>();
  private bytes = 0;

  constructor(private readonly maxBytes: number) {}

  get size(): number {
    return this.table.size;
  }

  get(key: Key, now: number): Entry | undefined {
    const copy = this.table.get(key);
    return copy && now < copy.until ? copy.entry : undefined;
  }

  set(key: Key, entry: Entry, until: number): void {
    this.delete(key);
    this.table.set(key, { entry, until });
    this.bytes += key.length + entry.data.length + COPY_BYTES;
    for (const oldest of this.table.keys()) {
      if (this.bytes <= this.maxBytes) break;
      this.delete(oldest);
    }
  }

  delete(key: Key): void {
    const copy = this.table.get(key);
    if (!copy) return;
    this.table.delete(key);
    this.bytes -= key.length + copy.entry.data.length + COPY_BYTES;
  }

  clear(): void {
    this.table.clear();
    this.bytes = 0;
  }

  tick(now: number): void {
    for (const [key, { until }] of this.table) {
      if (now < until) return;
      this.delete(key);
    }
  }
}
