/** What a cache node needs of whatever lies above it: one parent, or a ring of them. */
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
  /** The ids of the parents that requests go to, where there may be several. */
  readonly lanes?: readonly string[];
  /** Whether the lease is over, and has been missed for longer than a failover takes. */
  isCutOff(now: number): boolean;
  /** The addresses tried, and what is wrong at each. */
  explain(): string;
  /** Why a request ran out of time. */
  outage(): Failure;
  release(keys: readonly Key[]): void;
  tick(now: number): void;
  /** Only once all below this node have stopped serving. */
  stop(): void;
}

export interface UplinkListener {
  /** `ack` answers a revoke. */
  onPush(push: Push, ack: () => void): void;
  /** The lease is cancelled. Suspect every copy, here and below, and call `done` once none can be served (R8). */
  onReset(recovery: Recovery, done: () => void): void;
  /** The lease has grown. `regained` means that it had run out. */
  onLease(regained: boolean): void;
  onView(view: View): void;
}

export interface UpstreamListener extends UplinkListener {
  /** As `onReset`, for some keys alone, and the lease stands (R21). Gives those that a parent may list this node for. */
  onKeysRerouted(isRerouted: (key: Key) => boolean, done: () => void): Key[];
  /** A parent lists this node for a key that it may not hold. */
  onUnexpectedHolding(key: Key): void;
}

/** What a node says of itself to each parent. */
export interface ChildIdentity {
  readonly keeps: boolean;
  readonly wantsViews?: boolean | undefined;
  joinRequest?(): JoinRequest;
  /** The latest view under which the node has all of its scattered keys twice (R22). */
  replicatedView?(): number | undefined;
}

export type UpstreamFactory = (
  context: Context,
  dial: Dial,
  parents: readonly string[],
  identity: ChildIdentity,
  listener: UpstreamListener,
) => Upstream;
