import type { Guarantee, HistoryOp } from '../history.ts';
import type { Commit } from './timeline.ts';

/** Evidence that the key had reached a position on its timeline by the time that an operation ended. */
export interface Sighting {
  readonly op: HistoryOp;
  readonly position: number;
  /** The commit at that position, unless it is a gap or the initial state. */
  readonly commit: Commit | undefined;
  /** Whether a gap is known to hold a critical write. */
  readonly criticalGap?: boolean;
  /** What else the evidence rests on. */
  readonly because?: readonly (Sighting | HistoryOp | undefined)[];
}

/** A guarantee of the form "this read returns nothing older than that". */
export interface FloorRule {
  readonly guarantee: Guarantee;
  /** Completes "a read returned a value older than ...". */
  readonly olderThan: string;
  /** Called in order of end. */
  see?(sighting: Sighting, end: number): void;
  floor(read: HistoryOp): Sighting | undefined;
}

/** Lazy, because most reports repeat an earlier one and are dropped. */
export function* proofOf(...grounds: (Sighting | HistoryOp | undefined)[]): Generator<HistoryOp | undefined> {
  const all = new Set(grounds);
  for (const ground of all) {
    if (isSighting(ground)) {
      yield* [ground.op, ground.commit?.write, ground.commit?.revealedBy];
      for (const further of ground.because ?? []) all.add(further);
    } else {
      yield ground;
    }
  }
}

function isSighting(ground: Sighting | HistoryOp | undefined): ground is Sighting {
  return typeof ground?.op === 'object';
}
