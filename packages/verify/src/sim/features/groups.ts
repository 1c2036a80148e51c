import { cacheOf, type Failure, type Key, MISSING, type Tags, type WriteAck } from '@tiercache/core';
import type { SimCaller } from '../caller.ts';
import { demand } from '../violation.ts';
import type { StoreEvent } from '../world/stores.ts';
import { Dependents, groupsOf } from './dependents.ts';
import { Feature, type FeatureContext } from './feature.ts';

const KEYS = ['rows/a', 'rows/b', 'views/a', 'views/b', 'pages/a', 'pages/b'];

/** What the entries of each cache may belong to and depend on: mostly chains, with a few cycles. */
const CHOICES: Readonly<Record<string, { group: string; dependsOn: readonly string[] }>> = {
  rows: { group: 'team', dependsOn: ['nothing', 'nothing', 'nothing', 'site'] },
  views: { group: 'report', dependsOn: ['rows', 'team', 'team', 'theme', 'report'] },
  pages: { group: 'site', dependsOn: ['views', 'report', 'report', 'team', 'theme'] },
};

/** A call that may remove entries. It can no longer do so once its caller knows the outcome. */
interface Remover {
  readonly caller: SimCaller;
  readonly order: number;
  readonly groups: readonly string[];
  readonly clears?: string;
  readonly writes?: Key;
  readonly tagged?: boolean;
}

/** Writes, invalidations and clears among entries that depend on each other, across stores. */
export class Groups extends Feature {
  /**
   * Each key's tags are fixed for a run, so that what a call may remove is known beforehand. A write sets all of its
   * key's tags, or none.
   */
  private readonly tags = new Map(KEYS.map((key) => [key, this.drawTags(key)]));
  private readonly removers = new Set<Remover>();
  /** The call that wrote each value. */
  private readonly writes = new Map<string, Remover>();
  /** Every version that was ever stored. */
  private readonly versions: { key: Key; version: number }[] = [];
  private calls = 0;

  constructor(setting: FeatureContext) {
    super(setting);
    new Dependents(setting, KEYS);
    this.world.disk.contents.watchers.push((event) => KEYS.includes(event.key) && this.onStored(event));
  }

  act(caller: SimCaller): void {
    const key = this.random.pick(KEYS);
    if (this.random.chance(0.03)) this.world.disk.evict(key);
    const action = this.random.weighted({ read: 24, write: 14, invalidate: 1, clear: 1 });
    if (action === 'invalidate') this.invalidate(caller, this.random.pick(['theme', 'team', 'report', 'rows']));
    else if (action === 'clear') this.clear(caller, key);
    else this[action](caller, key);
  }

  private drawTags(key: Key): Tags {
    const { group, dependsOn = [] } = CHOICES[cacheOf(key)] ?? {};
    const chosen = new Set(this.random.shuffled(dependsOn).slice(0, this.random.int(1, 2)));
    return { ...(group && this.random.chance(0.6) && { group }), dependsOn: [...chosen] };
  }

  private write(caller: SimCaller, key: Key): void {
    const tags = this.random.chance(0.9) ? this.tags.get(key) : undefined;
    const ttlMs = this.random.chance(0.05) ? Math.ceil(this.leaseMs / 4) : undefined;
    const mutation = this.random.chance(0.1) ? { key, ...MISSING } : { ...this.fresh(key), tags, ttlMs };
    const remover = {
      caller,
      order: ++this.calls,
      groups: groupsOf(key, this.tags.get(key)),
      writes: key,
      tagged: !!tags,
    };
    const options = { critical: this.random.chance(0.5), ...this.timeout() };
    this.writes.set(mutation.data, remover);
    caller.session.write([mutation], options, this.track(remover, caller.logged('write', mutation, options)));
  }

  private invalidate(caller: SimCaller, group: string): void {
    const log = caller.logged(`invalidate ${group}`);
    const done = this.track({ caller, order: ++this.calls, groups: [group] }, log);
    caller.session.invalidate(group, this.timeout(), done);
  }

  private clear(caller: SimCaller, key: Key): void {
    const cache = cacheOf(key);
    const groups = KEYS.filter((each) => cacheOf(each) === cache).flatMap((each) =>
      groupsOf(each, this.tags.get(each)),
    );
    const earlier = this.versions.filter((each) => cacheOf(each.key) === cache);
    const present = earlier.filter((each) => this.world.disk.entries.get(each.key)?.version === each.version);
    const remover = { caller, order: ++this.calls, groups, clears: cache };
    const done = this.track(remover, caller.logged(`clear ${cache}`), () => {
      this.tally.add('entries cleared', present.length);
      for (const { key, version } of earlier) {
        demand(this.world.disk.entries.get(key)?.version !== version, () => `clear: ${key} is still at v${version}`);
        this.oracle.forbid(key, version, 'clear');
      }
    });
    caller.session.clear(cache, this.timeout(), done);
    // A retry of the clear must not remove this later write by the same client.
    if (this.random.chance(0.5)) this.write(caller, key);
  }

  private track(remover: Remover, log: (result: WriteAck | Failure) => void, then?: (ack: WriteAck) => void) {
    this.removers.add(remover);
    return (result: WriteAck | Failure) => {
      log(result);
      if (result.type === 'written' || result.code !== 'OUTCOME_UNKNOWN') this.removers.delete(remover);
      if (result.type === 'written') then?.(result);
    };
  }

  private onStored({ key, cause, before, after }: StoreEvent): void {
    if (after) this.versions.push({ key, version: after.version });
    if (cause !== 'removal' || !before) return;
    const write = this.writes.get(before.data);
    // While a write's outcome is unknown, the database must act as if the store had both the old tags and the new.
    const tagged = write?.tagged || [...this.removers].some(({ writes }) => writes === key);
    const explains = ({ caller, order, groups, clears }: Remover) =>
      (clears === cacheOf(key) && !(write?.caller === caller && write.order > order)) ||
      (tagged && this.affectedBy(groups).has(key));
    demand(
      [...this.removers].some(explains),
      () => `groups: no call accounts for the removal of ${key} at v${before.version}`,
    );
  }

  /** The keys that a write to the groups could remove. */
  private affectedBy(groups: readonly string[]): Set<Key> {
    const written = new Set(groups);
    const keys = new Set<Key>();
    for (const group of written) {
      for (const [key, tags] of this.tags) {
        if (!tags.dependsOn.includes(group)) continue;
        keys.add(key);
        for (const next of groupsOf(key, tags)) written.add(next);
      }
    }
    return keys;
  }
}
