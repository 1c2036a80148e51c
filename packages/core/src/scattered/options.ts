import type { Link, LinkHandler } from '../host.ts';
import type { Heard, Parcel } from './messages.ts';

export interface ScatteredRules {
  /** The life of an entry that is given none. */
  readonly ttlMs?: number | undefined;
  /** For each L1, backups included. */
  readonly maxBytes?: number | undefined;
  /** For how long an L1 keeps a value that it has read from another, to spare its next journey. */
  readonly keepReadsMs?: number | undefined;
  /** Whether an L1 answers a plain read from its own copy without asking the primary, and so perhaps with an old value. */
  readonly unchecked?: boolean | undefined;
}

export interface ScatteredOptions {
  /** As in the node's enrolment. */
  readonly incarnation: string;
  readonly caches: ReadonlyMap<string, ScatteredRules>;
  /** For all of them together. */
  readonly maxBytes: number;
}

/** As with `Host`, nothing here calls back before it has returned. */
export interface PeerHost {
  dialPeer(address: string, handler: LinkHandler<Heard>): Link<Parcel>;
  /** Runs `work` once the messages at hand have been handled, so that their calls can merge. */
  soon(work: () => void): void;
}

/** An L1 may spend this share of `maxBytes` over again on values read from other L1s. */
export const READS_SHARE = 0.25;
