import { formatValue } from '../format.ts';
import {
  append,
  type HistoryOp,
  identity,
  isMissing,
  isOkRead,
  isOkWrite,
  isUnknownWrite,
  isWrite,
  type ReportViolation,
} from '../history.ts';

/** A write that is known to have been applied. */
export interface TimelineCommit {
  /** The commit's position in order of version, counted from 1. */
  rank: number;
  readonly version: number;
  readonly write: HistoryOp;
  /** The read that showed the version of a write whose outcome is unknown. */
  readonly revealedBy: HistoryOp | undefined;
  /**
   * False if several writes with unknown outcomes have this value, so that any of them may have made the commit.
   * `write` is then the earliest of them, and only its start time may be relied on.
   */
  readonly certain: boolean;
}

/**
 * One key's commits in order of version. A *position* on the timeline is one of:
 * - 0, the initial state, in which the key is missing;
 * - a commit's rank;
 * - a rank plus 0.5, the *gap* after that commit, in which writes with unknown outcomes may have been applied.
 */
export class Timeline {
  readonly commits: TimelineCommit[];
  /** The writes of unknown outcome that no read has pinned to a version, in order of start. */
  readonly hidden: HistoryOp[];
  private readonly byVersion = new Map<number, TimelineCommit>();
  private readonly byOp = new Map<HistoryOp, TimelineCommit>();

  /** Reports violations of G1 as it builds: each version must have one write, and each write at most one version. */
  constructor(ops: readonly HistoryOp[], report: ReportViolation) {
    for (const write of ops) {
      if (!isOkWrite(write)) continue;
      const duplicate = this.byVersion.get(write.version ?? 0);
      if (duplicate) report('G1', `two writes were given version ${duplicate.version}`, [duplicate.write, write]);
      else this.add({ rank: 0, version: write.version ?? 0, write, revealedBy: undefined, certain: true });
    }
    this.attributeReads(ops, report);
    this.commits = [...this.byVersion.values()].sort((a, b) => a.version - b.version);
    for (const [index, commit] of this.commits.entries()) commit.rank = index + 1;
    this.hidden = ops.filter((op) => isUnknownWrite(op) && !this.byOp.get(op)?.certain);
  }

  at(position: number): TimelineCommit | undefined {
    return position >= 1 && Number.isInteger(position) ? this.commits[position - 1] : undefined;
  }

  /** The commit that a write made, or that a read of a value returned. */
  commitOf(op: HistoryOp): TimelineCommit | undefined {
    return this.byOp.get(op);
  }

  private add(commit: TimelineCommit): void {
    this.byVersion.set(commit.version, commit);
    if (!this.byOp.has(commit.write)) this.byOp.set(commit.write, commit);
  }

  private attributeReads(ops: readonly HistoryOp[], report: ReportViolation): void {
    let origins: Map<unknown, Origin> | undefined;
    for (const read of ops) {
      if (!isOkRead(read) || isMissing(read.value)) continue;
      const version = read.version ?? 0;
      if (!this.byVersion.has(version)) {
        origins ??= originsByValue(ops);
        this.reveal(read, version, origins.get(identity(read.value)), report);
      }
      const commit = this.byVersion.get(version);
      if (!commit) continue;
      if (identity(commit.write.value) === identity(read.value)) this.byOp.set(read, commit);
      else report('G1', `version ${version} has two values`, [commit.write, commit.revealedBy, read]);
    }
  }

  private reveal(read: HistoryOp, version: number, origin: Origin | undefined, report: ReportViolation): void {
    const write = origin?.unknown[0];
    if (!origin) {
      report('linearizability', `a read returned ${formatValue(read.value)}, which nobody wrote`, [read]);
    } else if (write && origin.reads.length < origin.unknown.length) {
      origin.reads.push(read);
      this.add({ rank: 0, version, write, revealedBy: read, certain: origin.unknown.length === 1 });
    } else if (write || origin.other?.outcome === 'ok') {
      const explanation = 'a value has more versions than writes, so one write was applied twice';
      report('G1', explanation, [origin.other, ...origin.unknown, ...origin.reads, read]);
    } else {
      report('G1', 'a read returned the value of a write that was refused', [origin.other, read]);
    }
  }
}

/** The writes of one value, and the reads that have revealed its versions. */
interface Origin {
  readonly unknown: HistoryOp[];
  readonly other: HistoryOp | undefined;
  readonly reads: HistoryOp[];
}

function originsByValue(ops: readonly HistoryOp[]): Map<unknown, Origin> {
  const acknowledged = new Set(ops.filter(isOkWrite).map((op) => op.version));
  const writes = new Map<unknown, HistoryOp[]>();
  const sought = new Set<unknown>();
  for (const op of ops) if (isOkRead(op) && !acknowledged.has(op.version)) sought.add(identity(op.value));
  for (const op of ops) if (isWrite(op) && sought.has(identity(op.value))) append(writes, identity(op.value), op);

  const origins = new Map<unknown, Origin>();
  for (const [value, group] of writes) {
    const other = group.find(isOkWrite) ?? group.find((op) => !isUnknownWrite(op));
    origins.set(value, { unknown: group.filter(isUnknownWrite), other, reads: [] });
  }
  return origins;
}
