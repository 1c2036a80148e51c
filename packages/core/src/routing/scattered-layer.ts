import type { Context } from '../context.ts';
import type { View } from '../messages.ts';
import type { PendingRequest } from '../parent/pending-request.ts';
import type { Upstream } from '../parent/upstream.ts';

/**
 * Where a node sends the requests for scattered caches, which live in the L1s and not in the database (R22). In an L1
 * this is the node's share of those caches. In an L2 it is a link to an L1.
 *
 * Its replies never set `keep`, so no node of the tree holds a copy of a scattered key.
 */
export interface ScatteredLayer {
  /** The names of the scattered caches. */
  readonly caches: ReadonlySet<string>;
  /** In an L1: the latest view under which each of its keys has a replica on another L1. */
  readonly replicatedView?: number | undefined;
  submit(request: PendingRequest): void;
  onView(view: View): void;
  tick(now: number): void;
  stop(): void;
  /** The sizes of its tables, for the node's status. */
  tables(): Record<string, number>;
}

export type ScatteredLayerFactory = (context: Context, upstream: Upstream) => ScatteredLayer;
