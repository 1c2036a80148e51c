import { endOf, type HistoryOp, identity, isOkRead, isWrite } from '../history.ts';
import { type SearchBudget, search } from './search.ts';
import { toSteps } from './steps.ts';

/**
 * A few operations that show why the search could not get past `stuckAt`. Simply dropping a write could make a violation
 * out of an innocent read of it. So a write outside the proof stays in the search, free to happen or not.
 */
export function shrink(all: readonly HistoryOp[], stuckAt: number, budget: SearchBudget): HistoryOp[] {
  let proof = all.filter((op) => op.start <= stuckAt && op.outcome !== 'unknown');
  const lastEnd = proof.reduce((latest, op) => Math.max(latest, endOf(op)), stuckAt);
  const ops = all.filter((op) => op.start <= lastEnd);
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
