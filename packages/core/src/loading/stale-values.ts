import { Copies } from '../cache/copies.ts';
import { Counters } from '../counters.ts';
import { type Entry, entryOf, type Key } from '../entry.ts';
import type { LoadHost } from './load-host.ts';

const MAX_BYTES = 16 * 2 ** 20;

/** The values that `staleIfError` may serve. The near cache is not enough: it frees expired and invalidated entries. */
export class StaleValues {
  private readonly kept = new Copies({ maxBytes: MAX_BYTES }, undefined, new Counters(), () => {});

  constructor(private readonly host: LoadHost) {}

  /** Remembers what a call got. A value that the cluster did not store has version 0, and is not kept here either. */
  remember(key: Key, entry: Entry): void {
    if (entry.kind === 'missing') this.kept.drop(key);
    else if (entry.version > (this.last(key)?.version ?? 0)) this.kept.install(key, entryOf(entry, entry.version));
  }

  /** The newer of the remembered value and the near cache's copy. */
  find(key: Key): Entry | undefined {
    const copy = this.host.copy(key);
    const last = this.last(key);
    return copy && copy.kind !== 'missing' && copy.version >= (last?.version ?? 0) ? copy : last;
  }

  private last(key: Key): Entry | undefined {
    return this.kept.use(this.kept.find(key), 0)?.entry;
  }
}
