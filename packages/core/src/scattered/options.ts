import type { Link, LinkHandler } from '../host.ts';
import type { PeerAck, PeerBatch } from './messages.ts';

export interface ScatteredRules {
  /** The TTL of an entry that is written without one. */
  readonly ttlMs?: number | undefined;
  /** The cache's limit in each L1, including replicas. */
  readonly maxBytes?: number | undefined;
  /** How long an L1 keeps a value that it has read from another L1, so that an unchanged value is not sent again. */
  readonly keepReadsMs?: number | undefined;
  /**
   * Whether an L1 may answer a plain read from its own copy without asking the primary. The value may then be stale.
   */
  readonly unchecked?: boolean | undefined;
}

export interface ScatteredOptions {
  /** Identifies this run of the node's process. It must be the same as in the node's join request. */
  readonly incarnation: string;
  readonly caches: ReadonlyMap<string, ScatteredRules>;
  /** The limit for all scattered caches in this L1 together. */
  readonly maxBytes: number;
}

/** What scattered caches need from the process. As with `Host`, no method calls back before it has returned. */
export interface PeerHost {
  dialPeer(address: string, handler: LinkHandler<PeerAck>): Link<PeerBatch>;
  /** Runs `work` after the messages that have already arrived are handled, so that their output can share a batch. */
  soon(work: () => void): void;
}

/** On top of `maxBytes`, an L1 may use this fraction of it for values that it has read from other L1s. */
export const READS_SHARE = 0.25;
