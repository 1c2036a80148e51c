import type { Children } from '../children/children.ts';
import type { Context } from '../context.ts';
import { cacheOf, type Key, type Mutation, type Tags } from '../entry.ts';
import { SetMap } from '../set-map.ts';
import type { TaggedKey } from '../storage.ts';

/** `announced` by a write under way; `kept` by the store; `former`: gone from the store, but perhaps not from a cache. */
type State = 'announced' | 'kept' | 'former';

export interface GroupIndexEntry {
  readonly key: Key;
  readonly tags: Tags;
  state: State;
  /** While `announced`, the highest version of the key that the store has dropped. */
  version: number;
}

/** What a write touches through groups. */
export interface AffectedSet {
  /** The groups that it writes, directly or by removing a member. */
  readonly groups: ReadonlySet<string>;
  /** Their dependents, but for the write's own keys. */
  readonly dependents: ReadonlySet<Key>;
}

/**
 * The index from groups to their dependents (R15). It holds only entries that have tags.
 *
 * A dependent stays in it for one lease after it has left the store, because of this schedule:
 * 1. A plain write removes the dependent. A holder that is cut off does not hear of it.
 * 2. A critical write to the same group finds no dependent, and so revokes nothing.
 * 3. Its value is seen, and the holder still serves the dependent.
 */
export class GroupIndex {
  size = 0;
  private readonly byKey = new Map<Key, GroupIndexEntry[]>();
  private readonly dependents = new SetMap<GroupIndexEntry>();
  private readonly plainReaches = new Map<string, AffectedSet>();
  /** When to forget each former tagging, earliest first. */
  private readonly former = new Map<GroupIndexEntry, number>();

  constructor(
    private readonly context: Context,
    private readonly children: Children,
    recovered: Iterable<TaggedKey>,
  ) {
    for (const { key, tags, version } of recovered) this.add({ key, tags, state: 'kept', version });
  }

  get formerSize(): number {
    return this.former.size;
  }

  /** Follows a write's groups to their dependents, and theirs on in turn, through `kept` taggings and those in `also`. */
  affectedBy(mutations: readonly Mutation[], named: readonly string[], also?: State): AffectedSet {
    const [only] = mutations;
    const plain = only && mutations.length === 1 && named.length === 0 ? this.plainReach(only) : undefined;
    return plain ?? this.follow(mutations, named, also);
  }

  /** Most writes touch only their cache's group, on which nothing depends. */
  private plainReach({ key, tags }: Mutation): AffectedSet | undefined {
    const cache = cacheOf(key);
    if (tags || this.byKey.has(key) || this.hasDependents(cache)) return undefined;
    let reach = this.plainReaches.get(cache);
    if (!reach) {
      reach = { groups: new Set([cache]), dependents: new Set() };
      this.plainReaches.set(cache, reach);
    }
    return reach;
  }

  private follow(mutations: readonly Mutation[], named: readonly string[], also: State | undefined): AffectedSet {
    const counts = ({ state }: GroupIndexEntry) => state === 'kept' || state === also;
    const groups = new Set(named);
    const addGroupsOf = (key: Key) => {
      groups.add(cacheOf(key));
      for (const tagging of this.byKey.get(key) ?? []) {
        if (tagging.tags.group !== undefined && counts(tagging)) groups.add(tagging.tags.group);
      }
    };
    for (const { key, tags } of mutations) {
      addGroupsOf(key);
      if (tags?.group !== undefined) groups.add(tags.group);
    }

    const dependents = new Set<Key>();
    // A set's iterator also visits what is added on the way.
    for (const group of groups) {
      for (const tagging of this.dependents.get(group)) {
        if (!counts(tagging) || dependents.has(tagging.key)) continue;
        dependents.add(tagging.key);
        addGroupsOf(tagging.key);
      }
    }
    if (dependents.size > 0) for (const { key } of mutations) dependents.delete(key);
    return { groups, dependents };
  }

  hasDependents(group: string): boolean {
    return this.dependents.get(group).size > 0;
  }

  /** The groups that a key belongs to, or lately did. */
  groupsOf(key: Key): string[] {
    return [cacheOf(key), ...(this.byKey.get(key) ?? []).flatMap(({ tags }) => tags.group ?? [])];
  }

  /** Every group that an entry of the cache belongs to. */
  groupsIn(cache: string): string[] {
    const groups = new Set([cache]);
    for (const [key, taggings] of this.byKey) {
      if (cacheOf(key) === cache) for (const { tags } of taggings) groups.add(tags.group ?? cache);
    }
    return [...groups];
  }

  /** Lists a write's tags as soon as it is admitted, so that later writes to their groups queue behind it. */
  announce(mutations: readonly Mutation[]): Map<Key, GroupIndexEntry> | undefined {
    let announced: Map<Key, GroupIndexEntry> | undefined;
    for (const { key, kind, tags } of mutations) {
      if (!tags || kind === 'missing') continue;
      announced ??= new Map();
      announced.set(key, this.add({ key, tags, state: 'announced', version: 0 }));
    }
    return announced;
  }

  withdraw(announced: Iterable<GroupIndexEntry>): void {
    for (const tagging of announced) if (tagging.state === 'announced') this.remove(tagging);
  }

  /** The store has this tagging, or may have. */
  keep(tagging: GroupIndexEntry, version: number): void {
    const gone = tagging.version >= version;
    tagging.state = 'kept';
    tagging.version = version;
    if (gone) this.retire(tagging.key, version);
  }

  /** The store has let go of an entry by itself, perhaps of one whose commit it has yet to report. */
  onDrop(key: Key, version: number): void {
    for (const tagging of this.byKey.get(key) ?? [])
      if (tagging.state === 'announced') tagging.version = Math.max(tagging.version, version);
    this.retire(key, version);
  }

  /** The key's entries up to this version have left the store. */
  retire(key: Key, version: number): void {
    for (const tagging of this.byKey.get(key) ?? []) {
      if (tagging.state !== 'kept' || tagging.version > version) continue;
      if (this.children.isHeld(key)) {
        tagging.state = 'former';
        this.former.set(tagging, this.context.host.now() + this.context.settings.leaseMs);
      } else {
        this.remove(tagging);
      }
    }
  }

  tick(now: number): void {
    for (const [tagging, until] of this.former) {
      if (now < until) return;
      this.former.delete(tagging);
      this.remove(tagging);
    }
  }

  private add(tagging: GroupIndexEntry): GroupIndexEntry {
    this.byKey.set(tagging.key, [...(this.byKey.get(tagging.key) ?? []), tagging]);
    for (const group of tagging.tags.dependsOn) this.dependents.add(group, tagging);
    this.size++;
    return tagging;
  }

  private remove(tagging: GroupIndexEntry): void {
    const others = this.byKey.get(tagging.key)?.filter((other) => other !== tagging) ?? [];
    if (others.length > 0) this.byKey.set(tagging.key, others);
    else this.byKey.delete(tagging.key);
    for (const group of tagging.tags.dependsOn) this.dependents.delete(group, tagging);
    this.size--;
  }
}
