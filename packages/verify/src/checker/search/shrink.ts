import { type HistoryOp, identity, isOkRead, isWrite } from '../history.ts';
import { type Budget, search } from './search.ts';
import { toSteps } from './steps.ts';

/**
 * A few of `ops`, which have no order, that have none either. Simply dropping a write could make a violation out of an
 * innocent read of it. So a write outside the proof stays in the search, free to happen or not.
 */
export function shrink(ops: readonly HistoryOp[], budget: Budget): HistoryOp[] {
  let proof = ops.filter((op) => op.outcome !== 'unknown');
  for (let size = proof.length; size > 1 && budget.left > 0; ) {
    size = Math.ceil(size / 2);
    for (let at = 0; at < proof.length && budget.left > 0; ) {
      const fewer = proof.toSpliced(at, size);
      const binding = new Set(fewer);
      const steps = toSteps(ops, (op) => binding.has(op));
      budget.left -= ops.length;
      if (search(steps, budget).result === 'violation') proof = fewer;
      else at += size;
    }
  }
  return [...proof, ...originOf(proof, ops)];
}

/** The proof holds without it, but a reader wants to see where the last value read came from. */
function originOf(proof: readonly HistoryOp[], ops: readonly HistoryOp[]): HistoryOp[] {
  const value = identity(proof.findLast(isOkRead)?.value);
  if (value === null) return [];
  return ops.filter((op) => isWrite(op) && op.outcome !== 'conflict' && identity(op.value) === value).slice(-1);
}
