import { endOf, type HistoryOp, identity, isOkRead, isWrite } from '../history.ts';
import { type SearchBudget, search } from './search.ts';
import { toSteps } from './steps.ts';

/**
 * Finds a small set of operations that shows why the search could not get past `stuckAt`, by removing ever smaller
 * chunks for as long as the violation remains. Simply dropping a write could turn a correct read of its value into a
 * false violation. A write outside the proof therefore stays in the search as optional.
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

/** Finds the write of the last value read. The proof holds without that write, but is easier to follow with it. */
function originOf(proof: readonly HistoryOp[], ops: readonly HistoryOp[]): HistoryOp[] {
  const value = identity(proof.findLast(isOkRead)?.value);
  if (value === null) return [];
  return ops.filter((op) => isWrite(op) && op.outcome !== 'conflict' && identity(op.value) === value).slice(-1);
}
