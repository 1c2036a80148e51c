import { Copies, Counters, type Entry, entryOf, type Key } from '@tiercache/core';
import type { ClientNode } from '../client-node.ts';

const MAX_BYTES = 16 * 2 ** 20;

/** What `staleIfError` may serve. The near cache frees expired and invalidated entries, so it is not enough. */
export class OldValues {
  private readonly kept = new Copies({ maxBytes: MAX_BYTES }, undefined, new Counters(), () => {});

  constructor(private readonly node: ClientNode) {}

  /** Notes what a call got. A value that the cluster does not hold is not kept here either. */
  note(key: Key, entry: Entry): void {
    if (entry.kind === 'missing') this.kept.drop(key);
    else if (entry.version > (this.last(key)?.version ?? 0)) this.kept.install(key, entryOf(entry, entry.version));
  }

  find(key: Key): Entry | undefined {
    const copy = this.node.copy(key);
    const last = this.last(key);
    return copy && copy.kind !== 'missing' && copy.version >= (last?.version ?? 0) ? copy : last;
  }

  private last(key: Key): Entry | undefined {
    return this.kept.use(this.kept.find(key), 0)?.entry;
  }
}
