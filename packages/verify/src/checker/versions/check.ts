/**
 * Versions give the order of a key's writes, so nothing has to be searched. Operations are taken in order of end. Each
 * is put on the key's timeline, compared with the floor that the rules set for it, and then shown to the rules, to
 * raise the floors of those that start later.
 */
import {
  endOf,
  type HistoryOp,
  isConflict,
  isMissing,
  isOkRead,
  isOkWrite,
  isUnknownWrite,
  type Report,
} from '../history.ts';
import { Absences } from './rules/absences.ts';
import { Conditions } from './rules/cas.ts';
import { Committed } from './rules/committed.ts';
import { Critical } from './rules/critical.ts';
import { Lease } from './rules/lease.ts';
import { checkCallOrder, Session } from './rules/session.ts';
import { Synced, type Syncs } from './rules/sync.ts';
import { type FloorRule, proofOf, type Sighting } from './sighting.ts';
import { Timeline } from './timeline.ts';

/** Whether no version is lacking. A key with none to show counts if it uses any of the other added fields. */
export function hasVersions(ops: readonly HistoryOp[]): boolean {
  const needsVersion = (op: HistoryOp) => isOkWrite(op) || (isOkRead(op) && !isMissing(op.value));
  return (
    ops.every((op) => op.version !== undefined || !needsVersion(op)) &&
    ops.some((op) => needsVersion(op) || op.cached || op.ifVersion !== undefined)
  );
}

/** `ops` is in order of start. */
export function checkByVersions(ops: readonly HistoryOp[], syncs: Syncs, report: Report): void {
  const timeline = new Timeline(ops, report);
  const committed = new Committed();
  const session = new Session();
  const criticalRules = [committed];
  const cachedRules: FloorRule[] = [new Critical(timeline), new Lease(timeline), session, new Synced(syncs)];
  const rules = [...criticalRules, ...cachedRules];
  const absences = new Absences(ops, timeline, committed);
  const conditions = new Conditions(ops, timeline, committed, absences, report);

  function placeRead(read: HistoryOp): Sighting | undefined {
    const commit = timeline.commitOf(read);
    if (!commit && !isMissing(read.value)) return undefined;
    if (commit && commit.write.start > endOf(read)) {
      report('linearizability', 'a read returned a value before its write started', [read, commit.write]);
      return undefined;
    }
    let strictest: FloorRule | undefined;
    let floor: Sighting | undefined;
    for (const rule of read.stale ? [] : read.cached ? cachedRules : criticalRules) {
      const candidate = rule.floor(read);
      if (candidate && candidate.position > (floor?.position ?? 0)) [strictest, floor] = [rule, candidate];
    }
    const sighting = commit ? { op: read, position: commit.rank, commit } : absences.place(read, floor);
    if (strictest && floor && (sighting?.position ?? 0) < floor.position) {
      const found = commit ? 'returned a value' : 'found the key missing, a state';
      report(strictest.guarantee, `a read ${found} older than ${strictest.olderThan}`, proofOf(floor, read, sighting));
    }
    return sighting;
  }

  function placeWrite(write: HistoryOp): Sighting | undefined {
    const commit = timeline.commitOf(write);
    if (!commit) return undefined;
    const sighting = { op: write, position: commit.rank, commit };
    const own = commit.certain ? session.floor(write) : undefined;
    const floor = committed.floor(write);
    if (own && own.position >= commit.rank) {
      report('G5', 'a write was ordered before what its client had already written or read', proofOf(own, sighting));
    } else if (floor && floor.position >= commit.rank) {
      const explanation = 'a write was ordered before a state that had been seen when it started';
      report('linearizability', explanation, proofOf(floor, sighting));
    }
    if (write.op === 'cas' && commit.certain) conditions.checkApplied(commit);
    return sighting;
  }

  function place(op: HistoryOp): Sighting | undefined {
    if (isConflict(op)) return conditions.placeConflict(op, committed.floor(op));
    return op.op === 'read' ? placeRead(op) : placeWrite(op);
  }

  const ended = ops.filter((op) => op.outcome === 'ok' || isConflict(op)).sort((a, b) => endOf(a) - endOf(b));
  for (const op of ended) {
    const sighting = place(op);
    if (sighting) for (const rule of rules) rule.see?.(sighting, endOf(op));
  }
  for (const op of ops) if (isUnknownWrite(op)) placeWrite(op);
  checkCallOrder(ops, timeline, report);
  absences.checkEachDeleteOnce(report);
}
