import { type Cancellable, type Entry, type Key, MISSING, sameEntry } from '@tiercache/core';
import type { SimCaller } from '../caller.ts';
import { demand } from '../violation.ts';
import { Feature, type FeatureContext } from './feature.ts';

const KEYS = ['watched/a', 'watched/b'];
const MAX_WATCHERS = 5;

interface Watcher {
  readonly caller: SimCaller;
  readonly key: Key;
  operation?: Cancellable;
  last?: Entry;
}

/** Writes to keys that clients start and stop watching at random. */
export class Watchers extends Feature {
  private readonly watchers = new Set<Watcher>();
  /** Every value that each key has had, and every delete of one. */
  private readonly changes = new Map<Key, Entry[]>(KEYS.map((key) => [key, []]));

  constructor(setting: FeatureContext) {
    super(setting);
    const { disk } = this.world;
    const emptied = new Set<Key>();
    disk.contents.watchers.push(({ key, cause, before, after }) => {
      if (after) this.changes.get(key)?.push(after);
      else if (before && cause === 'write') emptied.add(key);
    });
    disk.watchers.push(({ changes }) => {
      for (const change of changes) if (emptied.delete(change.key)) this.changes.get(change.key)?.push(change);
    });
    this.world.onEnd.push((_machine, { session }) => {
      for (const watcher of this.watchers) if (watcher.caller.session === session) this.watchers.delete(watcher);
    });
  }

  act(caller: SimCaller): void {
    const key = this.random.pick(KEYS);
    const own = [...this.watchers].find((watcher) => watcher.caller === caller && watcher.key === key);
    if (this.random.chance(0.03)) this.world.disk.evict(key);
    if (this.watchers.size < MAX_WATCHERS && this.random.chance(own ? 0.05 : 0.5)) this.start(caller, key);
    else if (own && this.random.chance(0.05)) this.stop(own);
    else if (this.random.chance(0.3)) this.read(caller, key);
    else this.write(caller, key);
  }

  override whyNotQuiescent(): string | undefined {
    for (const { caller, key, last } of this.watchers) {
      const stored = this.world.disk.entries.get(key) ?? { ...MISSING, version: 0 };
      if (!last || !sameEntry(last, stored))
        return `watch: ${caller.name} last heard of ${key} at v${last?.version}, not v${stored.version}`;
    }
    return undefined;
  }

  override close(): void {
    for (const watcher of this.watchers) this.stop(watcher);
  }

  private write(caller: SimCaller, key: Key): void {
    const ttlMs = this.random.chance(0.1) ? Math.ceil(this.leaseMs / 4) : undefined;
    const mutation = this.random.chance(0.2) ? { key, ...MISSING } : { ...this.fresh(key), ttlMs };
    const options = { critical: this.random.chance(0.3), ...this.timeout() };
    caller.session.write([mutation], options, caller.logged('write', mutation, options));
  }

  private start(caller: SimCaller, key: Key): void {
    const watcher: Watcher = { caller, key };
    const log = caller.logged(`watch ${key}`);
    this.watchers.add(watcher);
    watcher.operation = caller.session.watch(key, (event) => {
      log(event);
      demand(this.watchers.has(watcher), () => `watch: ${caller.name} heard of ${key} after the end`);
      if (event.type === 'change') return this.onChange(watcher, event.entry, event.gap);
      demand(event.code === 'CLOSED', () => `watch: ${caller.name} lost its watch to ${event.code}`);
      this.watchers.delete(watcher);
    });
  }

  private stop(watcher: Watcher): void {
    watcher.caller.note(`stops watching ${watcher.key}`);
    this.watchers.delete(watcher);
    watcher.operation?.cancel();
  }

  private onChange(watcher: Watcher, entry: Entry, gap: boolean): void {
    const { caller, key, last } = watcher;
    const describe = (what: string) => () => `watch: ${caller.name} heard of ${key} at v${entry.version}, ${what}`;
    const changes = this.changes.get(key) ?? [];
    const found = entry.kind !== 'missing';
    demand(!found || changes.some((change) => sameEntry(change, entry)), describe('which the store never had'));
    watcher.last = entry;
    this.tally.add(gap ? 'watch gaps' : 'watch events');
    if (!last) return;

    // An entry may expire or be evicted without a write, and the event for that carries no newer version.
    const rose = entry.version > last.version || (entry.version === last.version && (gap || !found));
    demand(rose, describe(`after v${last.version}`));
    // The version of a missing key may be later than that of its delete, so a skipped delete shows only between two
    // values.
    const deletesCount = found && last.kind !== 'missing';
    const missed = changes.find(
      ({ version, kind }) => last.version < version && version < entry.version && (deletesCount || kind !== 'missing'),
    );
    demand(gap || !missed, describe(`with no gap, but never of v${missed?.version}`));
  }
}
