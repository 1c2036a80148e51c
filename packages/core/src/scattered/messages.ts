/** What travels between L1s. `proto/tiercache/v1/peer.proto` is the wire form of these types. */
import type { Entry, Key, Value } from '../entry.ts';
import type { ErrorCode } from '../errors.ts';

/** The outcome of one write of a key, which answers its retries. */
export interface KeyReceipt {
  readonly client: string;
  readonly seq: number;
  /** The write's, in cluster time. */
  readonly date: number;
  /** 0 if its condition did not hold. */
  readonly version: number;
}

/** One state of a key. */
export interface Mark {
  readonly segment: number;
  readonly key: Key;
  /** From the segment's counter. Of two copies, the one with the higher stamp is the newer. */
  readonly stamp: number;
}

/** A copy of a key. The receipts are a part of it, so a write and its receipt survive a crash together or not at all. */
export interface Item extends Mark {
  /** The `missing` kind is a tombstone. */
  readonly entry: Entry;
  readonly receipts: readonly KeyReceipt[];
  /** Receipts up to this date may have been dropped for want of room. */
  readonly horizon: number;
}

/** One key's part of a write. */
export interface Edit extends Value {
  readonly client: string;
  readonly seq: number;
  readonly floor: number;
  readonly date: number;
  readonly retry: boolean;
  readonly ifVersion?: number | undefined;
  readonly ttlMs?: number | undefined;
  /** It is a loader's result, and yields to any write after this version. */
  readonly loadToken?: number | undefined;
}

/** A read or a write of one key, for its primary. An edit of a cache's empty name clears the cache in that segment. */
export interface Ask {
  readonly id: number;
  readonly segment: number;
  readonly key: Key;
  readonly timeoutMs: number;
  /** Of the asker's own copy, or 0. If it is still the latest, the value does not travel. */
  readonly haveVersion: number;
  readonly edit?: Edit | undefined;
}

export interface Refusal {
  readonly code: ErrorCode;
  readonly message: string;
}

export interface Verdict {
  readonly id: number;
  /** Of the write, or of the value read. */
  readonly version: number;
  /** Absent for a write, and when the asker's copy is right. */
  readonly entry?: Entry | undefined;
  readonly refusal?: Refusal | undefined;
  /** It answers an edit that was marked as a retry, and so holds for every twin. */
  readonly retry?: boolean | undefined;
}

/** A new primary's question: what do you have of these keys, or if none is named, of the segment's next chunk? */
export interface Survey {
  readonly id: number;
  readonly segment: number;
  readonly keys: readonly Key[];
  /** The chunk starts behind this key. */
  readonly after: string;
}

export interface Finding {
  readonly id: number;
  /** The highest stamp that the member has ever seen in the segment. */
  readonly highest: number;
  readonly items: readonly Item[];
  /** Whether another chunk follows. */
  readonly more: boolean;
}

/** All that one L1 had ready for another. It counts only under the view that it was sent in. Any part may be empty. */
export interface Parcel {
  readonly from: string;
  readonly view: number;
  /** Rises with each parcel of a sender, so that one from an older link cannot come in behind. */
  readonly serial: number;
  /** Copies to keep, before anything is done with a verdict. */
  readonly items: readonly Item[];
  /** A request waits for the `kept` of one of them. */
  readonly urgent: boolean;
  readonly kept: readonly Mark[];
  /** Copies at these stamps or below are to go. */
  readonly drops: readonly Mark[];
  readonly dropped: readonly Mark[];
  readonly asks: readonly Ask[];
  readonly verdicts: readonly Verdict[];
  readonly surveys: readonly Survey[];
  readonly findings: readonly Finding[];
}

/** All that comes back on a peer link: a sign that parcels get through. Answers take the other node's own link. */
export interface Heard {
  readonly serial: number;
}
