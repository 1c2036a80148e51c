import type { Guarantee, HistoryOp } from '../history.ts';
import type { TimelineCommit } from './timeline.ts';

/** Evidence that the key had reached a position on its timeline by the time that an operation ended. */
export interface Observation {
  readonly op: HistoryOp;
  readonly position: number;
  /** The commit at that position. Undefined for a gap and for the initial state. */
  readonly commit: TimelineCommit | undefined;
  /** Whether a gap is known to hold a critical write. */
  readonly criticalGap?: boolean;
  /** The other observations and operations that this one was deduced from. They become part of a proof. */
  readonly because?: readonly (Observation | HistoryOp | undefined)[];
}

/** A guarantee of the form "this read returns nothing older than that position on the timeline". */
export interface LowerBoundRule {
  readonly guarantee: Guarantee;
  /** Completes "a read returned a value older than ...". */
  readonly olderThan: string;
  /** Records an observation. Calls come in order of `end`. */
  see?(observation: Observation, end: number): void;
  /** Returns the newest observation that the read may not be older than, if there is one. */
  lowerBound(read: HistoryOp): Observation | undefined;
}

/** Lists the operations behind the evidence. It is lazy because most reports repeat an earlier one and are dropped. */
export function* proofOf(...evidence: (Observation | HistoryOp | undefined)[]): Generator<HistoryOp | undefined> {
  const all = new Set(evidence);
  for (const item of all) {
    if (isObservation(item)) {
      yield* [item.op, item.commit?.write, item.commit?.revealedBy];
      for (const further of item.because ?? []) all.add(further);
    } else {
      yield item;
    }
  }
}

function isObservation(item: Observation | HistoryOp | undefined): item is Observation {
  return typeof item?.op === 'object';
}
