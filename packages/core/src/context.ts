import { Counters } from './counters.ts';
import type { Key } from './entry.ts';
import type { Failure } from './errors.ts';
import type { Host } from './host.ts';
import type { Peer } from './messages.ts';
import { type Bounds, DEFAULT_BOUNDS, DEFAULT_SETTINGS, type Settings } from './settings.ts';

/** Whether a node may keep a copy of a key. It does not throw. */
export type Placement = (key: Key, node: Peer) => boolean;

export interface NodeOptions {
  readonly id: string;
  readonly settings?: Settings | undefined;
  readonly bounds?: Bounds | undefined;
  readonly placement?: Placement | undefined;
}

/** What all the parts of one node share. */
export class Context {
  readonly settings: Settings;
  readonly bounds: Bounds;
  readonly placement: Placement | undefined;
  readonly counters = new Counters();
  /**
   * How long the node has been running, not counting its own pauses. A peer's silence is measured on this clock, so
   * that a node which wakes from a pause reads its sockets before it declares a peer dead (R12). Leases are never
   * measured on this clock, because they must expire during a pause.
   */
  awakeMs = 0;
  private tickedAt: number;

  constructor(
    readonly self: Peer,
    readonly host: Host,
    options: NodeOptions,
  ) {
    this.settings = options.settings ?? DEFAULT_SETTINGS;
    this.bounds = options.bounds ?? DEFAULT_BOUNDS;
    this.placement = options.placement;
    this.tickedAt = host.now();
  }

  reportStoreFailure({ message }: Failure): void {
    this.counters.storeFailures++;
    this.host.report({ type: 'store-failed', message });
  }

  /** Advances `awakeMs`, and returns the time. */
  tick(): number {
    const now = this.host.now();
    this.awakeMs += Math.min(now - this.tickedAt, this.settings.heartbeatMs / 2);
    this.tickedAt = now;
    return now;
  }
}
