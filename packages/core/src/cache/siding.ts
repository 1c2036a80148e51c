import type { Context } from '../context.ts';
import type { View } from '../messages.ts';
import type { PendingRequest } from '../parent/pending-request.ts';
import type { Upstream } from '../parent/upstream.ts';

/** Where the requests for some caches leave the tree. Its replies never say `keep`, so the tree holds none of their keys. */
export interface Siding {
  /** The latest view under which it has all of its keys twice (R22). */
  readonly restored: number | undefined;
  /** The caches whose keys it keeps. */
  readonly keeps: readonly string[];
  takes(ticket: PendingRequest): boolean;
  submit(ticket: PendingRequest): void;
  onView(view: View): void;
  tick(now: number): void;
  stop(): void;
  tables(): Record<string, number>;
}

export type SidingFactory = (context: Context, upstream: Upstream) => Siding;
