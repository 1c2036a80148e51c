import type { Check, Key, Mutation } from '../entry.ts';
import type { Write } from '../messages.ts';
import type { WriteOutcome } from '../outcomes.ts';
import type { AffectedSet, GroupIndexEntry } from './group-index.ts';
import type { LockRequest } from './key-queues.ts';

/**
 * `queued` behind another write; `checking` its conditions; `revoking` its holders, if critical; `ready`, but waiting
 * for the previous run's leases; `prepared`, waiting for its client; `lapsed`, with keys that a store has yet to give
 * up; `settling` once the deadline no longer counts.
 */
export type Stage = 'queued' | 'checking' | 'revoking' | 'ready' | 'prepared' | 'lapsed' | 'settling';

export interface Requester {
  readonly write: Write;
  readonly answer: (outcome: WriteOutcome) => void;
}

const NOTHING: AffectedSet = { groups: new Set(), dependents: new Set() };

/** A write from its admission at the database until its outcome is known and stored. */
export class AdmittedWrite implements LockRequest {
  /** The write as it came, and each twin that has come since, until they are answered. */
  requesters: Requester[];
  readonly request: Write;
  readonly writtenKeys: readonly Key[];
  stage: Stage = 'queued';
  /** What it locks: the keys that it writes or checks, and all that it may have to remove. */
  keys: readonly Key[] = [];
  /** The groups that it may write. */
  groups: ReadonlySet<string> = NOTHING.groups;
  /** Whether it has its place in the queues. */
  inQueue = false;
  blockers = 0;
  /** Later writes that wait for it, other than on a key. */
  followers: Set<AdmittedWrite> | undefined;
  taggings: ReadonlyMap<Key, GroupIndexEntry> | undefined;
  /** What it does touch through groups, once its turn has come. */
  affected = NOTHING;
  frozen: readonly Key[] = [];
  /** Whether a store may have changed. */
  tookEffect = false;
  /** Set until the client has said to commit. */
  prepareMs: number | undefined;

  constructor(
    readonly id: string,
    /** The cache whose store commits it. */
    readonly commitCache: string,
    requester: Requester,
    readonly deadline: number,
    /** The groups that it writes by name rather than through its keys. */
    readonly namedGroups: readonly string[],
  ) {
    this.requesters = [requester];
    this.request = requester.write;
    this.writtenKeys = this.request.mutations.map(({ key }) => key);
    this.prepareMs = this.request.transaction?.prepareMs;
  }

  get isFill(): boolean {
    return this.request.loadToken !== undefined;
  }

  /** The mutations that write their groups. Neither a loader's result nor a backup is news. */
  get groupWritingMutations(): readonly Mutation[] {
    return this.isFill || this.request.isRestore ? [] : this.request.mutations;
  }

  /** Its transaction's checks, and each `ifVersion`. */
  get conditions(): Check[] {
    const { mutations, transaction } = this.request;
    const own = mutations.flatMap(({ key, ifVersion: version }) => (version === undefined ? [] : { key, version }));
    return [...(transaction?.checks ?? []), ...own];
  }

  get mayHaveDuplicate(): boolean {
    return this.requesters.some(({ write }) => write.retry);
  }
}
