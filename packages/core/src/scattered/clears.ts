/**
 * Carries out a `clear` at a primary, in slices, so that no turn of the event loop grows with the number of keys (R22).
 *
 * In each segment, the clear visits the records that were there when it began, and replaces those of its cache with
 * tombstones. Each key is cleared at the moment of its visit. The clear marker is written last, so a retry that finds
 * no receipt on the marker starts again, and spares the keys that already have its receipt.
 *
 * All clears at a primary share two limits: the records visited in one turn, and the tombstones that have no replica
 * yet. The second keeps the primaries from sending tombstones faster than an origin can store them.
 */
import type { Context } from '../context.ts';
import type { Key } from '../entry.ts';
import type { Failure } from '../errors.ts';
import { refuseWrite } from '../outcomes.ts';
import type { SingleKeyWrite } from './messages.ts';
import type { ReplicaRepair } from './replica-repair.ts';
import type { KeyRecord, SegmentStore } from './segment-store.ts';
import type { WriteApplier } from './write-applier.ts';

/** How far one `clear` has come in one segment. */
export interface ClearProgress {
  readonly records: Iterator<KeyRecord>;
  /** The segment's latest version when the clear began. */
  readonly version: number;
  /** A Map iterates in order of insertion, so this count leaves out the records that were added during the clear. */
  unvisited: number;
  /** How many of the visited records still wait for a replica. */
  unconfirmed: number;
  /** Whether the clear has removed a key, after which it can no longer fail with a definite error. */
  hasRemoved: boolean;
}

export interface ClearRequest {
  /** The origin, or nothing if that is this node. */
  readonly origin: string | undefined;
  readonly segment: number;
  readonly marker: Key;
  readonly write: SingleKeyWrite;
}

export interface ClearResult {
  readonly outcome: number | Failure;
  /** Records that must have a replica before the caller learns the outcome. */
  readonly revealed: readonly KeyRecord[];
}

export class Clears {
  private visitedThisTurn = 0;
  private unconfirmed = 0;
  private isTurnScheduled = false;

  /** `resume` is called in a later turn, when a clear that had to wait may be able to continue. */
  constructor(
    private readonly context: Context,
    private readonly store: SegmentStore,
    private readonly applier: WriteApplier,
    private readonly repair: ReplicaRepair,
    private readonly resume: () => void,
  ) {}

  /** How many more records may be visited now. */
  get room(): number {
    return 2 * this.context.bounds.chunkKeys - Math.max(this.visitedThisTurn, this.unconfirmed);
  }

  begin(segment: number): ClearProgress {
    const { records } = this.store.segment(segment);
    const version = this.applier.latestVersion(segment);
    return { records: records.values(), version, unvisited: records.size, unconfirmed: 0, hasRemoved: false };
  }

  /** Clears one slice. Returns nothing if the clear must be continued later. */
  advance(progress: ClearProgress, request: ClearRequest, time: number): ClearResult | undefined {
    const { origin, segment, marker, write } = request;
    const refuse = (reason: Failure) => ({
      outcome: refuseWrite(write.retry || progress.hasRemoved, reason),
      revealed: [],
    });
    const earlier = this.applier.screen(segment, marker, write, time);
    if (typeof earlier === 'object') return refuse(earlier);

    const isUninterrupted = progress.version === this.applier.latestVersion(segment);
    const unreplicated: KeyRecord[] = [];
    for (let room = this.room; room > 0 && progress.unvisited > 0; room--) {
      const record = this.visitNext(progress);
      if (!record?.copy.key.startsWith(marker) || record.copy.key === marker) continue;
      const removed = this.applier.clearKey(record.copy, write, earlier);
      if (typeof removed === 'object') return refuse(removed);
      progress.hasRemoved ||= removed;
      if (!this.repair.isReplicated(record)) unreplicated.push(record);
    }

    // If nothing had changed in the segment before the last slice, that slice's tombstones go with the response, which
    // saves a round trip. Should the marker alone survive a crash, its receipt tells a retry exactly what to remove.
    const isFinished =
      progress.unvisited === 0 && progress.unconfirmed === 0 && (isUninterrupted || unreplicated.length === 0);
    for (const record of unreplicated) {
      const confirm = this.expectReplica(progress);
      if (isFinished) this.repair.whenReplicated(record, confirm);
      else this.repair.replicate(record, confirm, origin);
    }
    if (!isFinished) return undefined;
    return {
      outcome: earlier ?? this.applier.markCleared(segment, marker, write, progress.version),
      revealed: unreplicated,
    };
  }

  private visitNext(progress: ClearProgress): KeyRecord | undefined {
    this.visitedThisTurn++;
    this.scheduleTurn();
    const next = progress.records.next();
    progress.unvisited = next.done ? 0 : progress.unvisited - 1;
    return next.done ? undefined : next.value;
  }

  /** Counts a record as unconfirmed until the returned function is called. */
  private expectReplica(progress: ClearProgress): () => void {
    this.unconfirmed++;
    progress.unconfirmed++;
    return () => {
      this.unconfirmed--;
      progress.unconfirmed--;
      this.scheduleTurn();
    };
  }

  private scheduleTurn(): void {
    if (this.isTurnScheduled) return;
    this.isTurnScheduled = true;
    this.context.host.nextTurn(() => {
      this.isTurnScheduled = false;
      this.visitedThisTurn = 0;
      this.resume();
    });
  }
}
