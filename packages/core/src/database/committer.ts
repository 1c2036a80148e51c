import { batches } from '../batches.ts';
import type { Children } from '../children/children.ts';
import type { Context } from '../context.ts';
import { type Check, cacheOf, entryOf, type Key, MISSING, type Mutation } from '../entry.ts';
import type { Failure } from '../errors.ts';
import { MAX_WRITE_KEYS } from '../limits.ts';
import type { ClientWrite } from '../messages.ts';
import type { Applied } from '../outcomes.ts';
import { type Change, type Commit, type Rewritten, receiptsOf, type Storage } from '../storage.ts';
import type { Catalog } from './catalog.ts';
import type { CoalescedWrite } from './coalescing.ts';
import type { GroupIndex, GroupIndexEntry } from './group-index.ts';
import type { Reads } from './reads.ts';
import { type Receipts, receiptOf } from './receipts.ts';
import { NO_VERSION, type VersionAllocator } from './version-allocator.ts';

/** What goes to one store in one commit. The caller has the keys to itself. */
export interface CommitRequest {
  readonly cache: string;
  readonly mutations: readonly Mutation[];
  readonly removals: readonly Key[];
  readonly taggings?: ReadonlyMap<Key, GroupIndexEntry> | undefined;
  /** The removed entries stay in the index of groups, until their write has succeeded. */
  readonly provisional?: boolean | undefined;
  /** The write whose receipt goes with it. */
  readonly order?: ClientWrite | undefined;
  readonly checks?: readonly Check[] | undefined;
  /** Told the batch's version at the last moment, and gives the later writes that go with it (R23). */
  readonly coalesce?: ((version: number) => readonly CoalescedWrite[]) | undefined;
}

export interface CommitParts {
  readonly storage: Storage;
  readonly catalog: Catalog;
  readonly versions: VersionAllocator;
  readonly receipts: Receipts;
  readonly groups: GroupIndex;
  readonly reads: Reads;
  readonly children: Children;
}

type Done = (error: Failure | undefined) => void;

/** Changes the stores, and keeps the copies in step: frozen before if need be, and told after (R3, R4). */
export class Committer {
  constructor(
    private readonly context: Context,
    private readonly parts: CommitParts,
  ) {}

  /** Calls `done` once no copy of `keys` can be served, nor any older copy of `former`, which need no lock. */
  freeze(keys: readonly Key[], former: readonly Key[], done: () => void): void {
    const { reads, children } = this.parts;
    let waiting = 2;
    const arrive = () => --waiting === 0 && done();
    for (const key of keys) reads.revoked.add(key);
    children.revoke(former.length === 0 ? keys : [...keys, ...former], arrive);
    children.invalidate(former);
    arrive();
  }

  /** Thaws those of the keys that no commit has settled. */
  thaw(keys: readonly Key[]): void {
    const { reads, children } = this.parts;
    children.thaw(keys.filter((key) => reads.revoked.delete(key)));
  }

  /**
   * Removes entries of any caches, a batch at a time, and stops at the first error. When `clearing`, each batch is
   * frozen first. Otherwise the caller retires the keys from their groups.
   */
  remove(keys: readonly Key[], clearing: boolean, done: Done): void {
    // By store rather than by cache, so that a crash seldom comes between an entry and its dependents.
    const byStore = new Map<string, { cache: string; own: Key[] }>();
    for (const key of keys) {
      const { store } = this.parts.catalog.rulesOf(key);
      const share = byStore.get(store);
      if (share) share.own.push(key);
      else byStore.set(store, { cache: cacheOf(key), own: [key] });
    }
    const work = [...byStore.values()].flatMap(({ cache, own }) =>
      batches(own, MAX_WRITE_KEYS).map((removals) => ({ cache, mutations: [], removals, provisional: !clearing })),
    );
    const next = (error?: Failure) => {
      const request = work.pop();
      if (error || !request) return done(error);
      const frozen = clearing ? request.removals : [];
      this.freeze(frozen, [], () =>
        this.commit(request, (outcome) => {
          this.thaw(frozen);
          next(outcome.type === 'failure' ? outcome : undefined);
        }),
      );
    };
    next();
  }

  commit(request: CommitRequest, done: (outcome: Applied | Failure) => void): void {
    const { storage, versions, reads } = this.parts;
    const keys = request.mutations.map(({ key }) => key).concat(request.removals);
    const commitAt = (first: number | undefined) => {
      if (first === undefined) {
        for (const key of keys) reads.resume(key, undefined);
        done(NO_VERSION);
        return;
      }
      const coalesced = request.coalesce?.(first) ?? [];
      const version = coalesced.at(-1)?.version ?? first;
      const commit = this.combine(this.commitOf(request, first), coalesced);
      storage.commit(commit, (error, rewritten) => {
        if (error) done(this.onFailed(request, commit, keys, version, error));
        else done(this.onCommitted(request, commit, version, rewritten));
      });
    };
    // The version is taken only now, so that it is above any that a load of these keys has given.
    reads.pause(keys, () => versions.awaitVersion(commitAt));
  }

  private combine(first: Commit, coalesced: readonly CoalescedWrite[]): Commit {
    if (coalesced.length === 0) return first;
    const later = coalesced.map(({ write: { commitCache: cache, request }, version }) =>
      this.commitOf({ cache, mutations: request.mutations, removals: [], order: request }, version),
    );
    const superseded = [first, ...later];
    return Object.assign(superseded.pop() ?? first, { superseded });
  }

  private commitOf({ cache, mutations, removals, order, checks }: CommitRequest, version: number): Commit {
    const { catalog, versions } = this.parts;
    const now = versions.clusterTime();
    const changes = mutations.map(({ key, kind, data, ifVersion, ttlMs, tags }): Change => {
      if (kind === 'missing') return { key, kind, data, version, expiresAt: undefined, ifVersion, tags: undefined };
      const expiresAt = versions.expiryAfter(catalog.ttlOf(key, ttlMs), now);
      return { key, kind, data, version, expiresAt, ifVersion, tags };
    });
    const fill = order?.loadToken !== undefined;
    return { cache, now, changes, removals, fill, receipt: order && receiptOf(order, version), checks };
  }

  private onCommitted(
    { taggings, provisional }: CommitRequest,
    commit: Commit,
    version: number,
    rewritten: Rewritten | undefined,
  ): Applied {
    const { catalog, receipts, groups, reads, children } = this.parts;
    const { changes, removals, superseded } = commit;
    for (const receipt of receiptsOf(commit)) receipts.add(receipt);
    const earlier = superseded?.flatMap((each) => each.changes) ?? [];
    const expiresAt = changes.find(({ kind }) => kind !== 'missing')?.expiresAt;
    let keep = true;
    /** Each key's new entry, or `undefined` where only a load can tell it. */
    const results = removals.map((key) => ({
      key,
      entry: catalog.rulesOf(key).readThrough ? undefined : entryOf(MISSING, version),
    }));
    for (const change of changes) {
      const { key, kind } = change;
      // Whether a source behind the store has the key after a delete is the source's to say.
      const unsure = !reads.mayKeep(key) || (kind === 'missing' && catalog.rulesOf(key).readThrough);
      const entry = unsure ? undefined : entryOf(rewritten?.get(key) ?? change, version, change.expiresAt);
      results.push({ key, entry });
      // The caches on the reply's way have only the value as it was given.
      keep &&= !unsure && !rewritten?.has(key) && (kind === 'missing' || change.expiresAt === expiresAt);
    }

    for (const { key, entry } of results) {
      const tagging = taggings?.get(key);
      if (!provisional) groups.retire(key, version);
      if (tagging) groups.keep(tagging, version);
      reads.revoked.delete(key);
      if (entry) children.update({ type: 'update', key, entry, earlier });
      else children.invalidate([key]);
    }
    for (const { key, entry } of results) reads.resume(key, entry);
    return { type: 'written', version, keep, expiresAt };
  }

  private onFailed(
    { taggings }: CommitRequest,
    commit: Commit,
    keys: readonly Key[],
    version: number,
    error: Failure,
  ): Failure {
    const { receipts, groups, reads, children } = this.parts;
    if (error.code !== 'CONFLICT') this.context.reportStoreFailure(error);
    if (error.code === 'OUTCOME_UNKNOWN') {
      // Only until a restart, after which the store's own receipts tell whether it was applied.
      for (const receipt of receiptsOf(commit)) receipts.add({ ...receipt, refusal: error });
      for (const tagging of taggings?.values() ?? []) groups.keep(tagging, version);
      for (const key of keys) reads.revoked.delete(key);
      children.invalidate(keys);
    }
    for (const key of keys) reads.resume(key, undefined);
    return error;
  }
}
