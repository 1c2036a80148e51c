/** What a cache node needs from whatever is above it, which is one parent or a ring of parents. */
import type { LeaseSource } from '../children/child-links.ts';
import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import type { Dial } from '../host.ts';
import type { JoinRequest, Push, Recovery, View } from '../messages.ts';
import type { Settings } from '../settings.ts';
import type { PendingRequest } from './pending-request.ts';

export interface Upstream extends LeaseSource {
  /** A copy is served only before this moment (R2). */
  readonly leaseEnd: number;
  /** Whether the node has caught up through a live link. */
  readonly attached: boolean;
  /** The cluster's settings, as the last parent gave them. */
  readonly settings: Omit<Settings, 'leaseMs'>;
  readonly requests: {
    readonly size: number;
    submit(request: PendingRequest): void;
    keysBeingWritten(): Set<Key>;
  };
  /** On a ring: the ids of the parents that requests go to. `lanes` is the name that status output gives them. */
  readonly lanes?: readonly string[];
  /** Whether the lease is over, and has been missed for longer than a failover takes. */
  isCutOff(now: number): boolean;
  /** The addresses tried, and what is wrong at each. */
  explain(): string;
  /** Why a request ran out of time. */
  outage(): Failure;
  release(keys: readonly Key[]): void;
  tick(now: number): void;
  /** Gives up the lease. Every node below this one must have stopped serving first. */
  stop(): void;
}

export interface UplinkListener {
  /** If the push is a revoke or a discard, the listener calls `ack` once none of its copies can be served. */
  onPush(push: Push, ack: () => void): void;
  /** The lease is cancelled. Mark every copy suspect, here and below, and call `done` once none can be served (R8). */
  onReset(recovery: Recovery, done: () => void): void;
  /** The lease was extended. `regained` means that it had expired before. */
  onLease(regained: boolean): void;
  onView(view: View): void;
}

export interface UpstreamListener extends UplinkListener {
  /**
   * Like `onReset`, but only for the keys whose route has changed, and the lease stays. Returns those of the keys for
   * which a parent may still list this node as a holder (R21).
   */
  onKeysRerouted(isRerouted: (key: Key) => boolean, done: () => void): Key[];
  /** A parent lists this node as a holder of a key that the node may not have, so the key may need a release. */
  onUnexpectedHolding(key: Key): void;
}

/** What a node tells each parent about itself. */
export interface ChildIdentity {
  readonly keeps: boolean;
  readonly wantsViews?: boolean | undefined;
  joinRequest?(): JoinRequest;
  /** The latest view under which each of the node's scattered keys has a replica (R22). */
  replicatedView?(): number | undefined;
}

export type UpstreamFactory = (
  context: Context,
  dial: Dial,
  parents: readonly string[],
  identity: ChildIdentity,
  listener: UpstreamListener,
) => Upstream;
