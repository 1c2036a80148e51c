import {
  endOf,
  type HistoryOp,
  identity,
  isOkRead,
  isOkWrite,
  isUnknownWrite,
  type ReportViolation,
} from '../history.ts';
import { search } from './search.ts';
import { shrink } from './shrink.ts';
import { toSteps } from './steps.ts';

const BUDGET_PER_OPERATION = 30;

/** Checks the linearizability of a key without using versions. Returns the reason if it cannot decide. */
export function checkBySearch(all: readonly HistoryOp[], budget: number, report: ReportViolation): string | undefined {
  const ops = all.filter((op) => (op.op === 'read' ? op.outcome === 'ok' : op.outcome !== 'failed'));
  // Cached reads must be linearizable only on a key that no plain Write changes (G3). Reads that may lag are left out
  // of the search, and are checked only for a value that nobody wrote.
  const hasPlainWrites = ops.some((op) => op.lease !== undefined);
  const mayLag = (op: HistoryOp) => isOkRead(op) && (op.stale || (op.cached && hasPlainWrites));
  const strict = ops.filter((op) => !mayLag(op));

  const unwritten = findUnwritten(ops.filter(mayLag), ops);
  if (unwritten) {
    report('linearizability', 'a read returned a value that nobody had written', [unwritten]);
    return undefined;
  }

  const steps = toSteps(strict, () => true);
  const outcome = search(steps, { left: budget + BUDGET_PER_OPERATION * steps.length });
  if (outcome.result === 'violation') {
    const explanation = 'no order of these operations fits their times and results, whatever the other writes did';
    report('linearizability', explanation, shrink(strict, outcome.stuckAt, { left: budget }));
    return undefined;
  }
  if (outcome.result === 'undecided') return 'the search grew too large; record versions, or overlap fewer operations';
  if (ops.some((op) => op.ifVersion || (mayLag(op) && !op.stale))) {
    return 'to check "ifVersion", or cached reads of plain writes, every write and every value read needs its version';
  }
  return undefined;
}

function findUnwritten(reads: readonly HistoryOp[], ops: readonly HistoryOp[]): HistoryOp | undefined {
  if (reads.length === 0) return undefined;
  const firstWritten = new Map<unknown, number>();
  for (const op of ops.toReversed()) {
    if (isOkWrite(op) || isUnknownWrite(op)) firstWritten.set(identity(op.value), op.start);
  }
  firstWritten.set(null, -Infinity);
  return reads.find((read) => (firstWritten.get(identity(read.value)) ?? Infinity) > endOf(read));
}
