/**
 * The messages between L1s. `proto/tiercache/v1/peer.proto` defines their wire form under its own, released names, and
 * `packages/transport/scripts/core-names.json` maps those names to these.
 */
import type { Entry, Key, Value } from '../entry.ts';
import type { ErrorCode } from '../errors.ts';

/** The outcome of one write to a key. The primary answers a retry of the write from the receipt. */
export interface KeyReceipt {
  readonly client: string;
  readonly seq: number;
  /** When the write was first sent, in cluster time. */
  readonly sentAt: number;
  /** The version that the write got, or 0 if it was refused with `CONFLICT`. */
  readonly version: number;
}

/** Identifies one state of a key. */
export interface CopyId {
  readonly segment: number;
  readonly key: Key;
  /**
   * Of two copies of a key, the one with the higher revision is the newer. Revisions and entry versions come from the
   * same counter of the segment, but a copy also gets a new revision when it only gains a receipt.
   */
  readonly revision: number;
}

/** A copy of a key. It includes the receipts, so a write and its receipt survive a crash together or not at all. */
export interface KeyCopy extends CopyId {
  /** The `missing` kind is a tombstone. */
  readonly entry: Entry;
  readonly receipts: readonly KeyReceipt[];
  /**
   * Writes sent at or before this cluster time may have lost their receipts to the limit on receipts per key. It is -1
   * if none has.
   */
  readonly receiptHorizon: number;
}

/** One key's part of a write. */
export interface SingleKeyWrite extends Value {
  readonly client: string;
  readonly seq: number;
  /** The client's lowest unfinished sequence number. Its receipts below that number are no longer needed. */
  readonly lowWatermark: number;
  /** When the write was first sent, in cluster time. */
  readonly sentAt: number;
  /** Whether any node has sent the write more than once, so that a duplicate may exist. */
  readonly retry: boolean;
  readonly ifVersion?: number | undefined;
  readonly ttlMs?: number | undefined;
  /** Present if the value is a loader's result. The write is refused if the key was written after this version. */
  readonly loadToken?: number | undefined;
}

/**
 * A read or a write of one key, which the origin sends to the key's primary. A write to a cache's clear marker, the key
 * with the empty name, clears that cache in the segment.
 */
export interface PrimaryRequest {
  readonly id: number;
  readonly segment: number;
  readonly key: Key;
  readonly timeoutMs: number;
  /** The version of the origin's own copy, or 0. If that version is still the latest, the response omits the value. */
  readonly haveVersion: number;
  readonly write?: SingleKeyWrite | undefined;
}

export interface Refusal {
  readonly code: ErrorCode;
  readonly message: string;
}

/** The primary's response to the request with the same `id`. */
export interface PrimaryResponse {
  readonly id: number;
  /** The version of the write or of the value read, and 0 for a refusal. */
  readonly version: number;
  /** The result of a read. It is absent if the origin's own copy is the latest. */
  readonly entry?: Entry | undefined;
  readonly refusal?: Refusal | undefined;
  /** Set on the refusal of a write that was marked as a retry. Such a refusal also holds for the write's duplicates. */
  readonly retry?: boolean | undefined;
}

/**
 * A new primary's request for a member's copies of the given keys or, with no keys, for the next chunk of the segment.
 */
export interface TransferRequest {
  readonly id: number;
  readonly segment: number;
  readonly keys: readonly Key[];
  /** The chunk starts after this key, in sorted order. It is empty for the first chunk. */
  readonly after: string;
}

/** A member's response to the transfer request with the same `id`. */
export interface TransferChunk {
  readonly id: number;
  /** The highest revision that the member has ever seen in the segment. */
  readonly highestRevision: number;
  readonly copies: readonly KeyCopy[];
  /** Whether another chunk follows. */
  readonly more: boolean;
}

/** Everything that one L1 had ready to send to another. It is valid only in `view`. Any of the lists may be empty. */
export interface PeerBatch {
  readonly from: string;
  readonly view: number;
  /** Increases with each batch of a sender, so that the receiver can discard a late batch from an older link. */
  readonly serial: number;
  /** Copies for the receiver to store as replicas, before it acts on any response in the batch. */
  readonly copies: readonly KeyCopy[];
  /** Whether a caller is waiting for one of the copies to be stored, so that the receiver must confirm them at once. */
  readonly urgent: boolean;
  /** Confirms that the sender has stored these copies. */
  readonly stored: readonly CopyId[];
  /** Tells the receiver to remove its copies of these keys, unless they have a higher revision. */
  readonly drops: readonly CopyId[];
  /** Confirms the `drops` that the sender has carried out. */
  readonly dropped: readonly CopyId[];
  readonly requests: readonly PrimaryRequest[];
  readonly responses: readonly PrimaryResponse[];
  readonly transferRequests: readonly TransferRequest[];
  readonly transferChunks: readonly TransferChunk[];
}

/**
 * The only message that travels back on a peer link. It shows that batches are getting through, up to `serial`.
 * Responses are not sent this way, but in batches on the other L1's own link.
 */
export interface PeerAck {
  readonly serial: number;
}
