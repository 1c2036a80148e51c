import { endOf, type HistoryOp, identity, isConflict, isOkRead, isWrite } from '../history.ts';

/** An operation as it acts on a register whose values are small numbers. */
export interface RegisterStep {
  readonly start: number;
  readonly end: number;
  /** It can happen only while the register holds this, */
  readonly needs: number | undefined;
  /** and does not hold this. */
  readonly refuses: number | undefined;
  readonly sets: number | undefined;
  /** It may also not happen at all. */
  readonly optional: boolean;
}

export const MISSING = 0;
/** Every value that no operation looks for: to the search they are all alike. */
const UNOBSERVED = 1;

export function allows(step: RegisterStep, state: number): boolean {
  return (step.needs === undefined || step.needs === state) && step.refuses !== state;
}

/** Of the operations that are not `binding`, reads are left out and writes may or may not happen. */
export function toSteps(ops: readonly HistoryOp[], binding: (op: HistoryOp) => boolean): RegisterStep[] {
  const relevant = ops.filter((op) => (isOkRead(op) || isConflict(op) ? binding(op) : isWrite(op)));
  const numbers = new Map<unknown, number>([[null, MISSING]]);
  for (const op of relevant) {
    const observed = identity(op.op === 'read' ? op.value : op.expect);
    if (!numbers.has(observed)) numbers.set(observed, numbers.size + 1);
  }
  const numberOf = (value: unknown) => numbers.get(identity(value)) ?? UNOBSERVED;

  return relevant.map((op) => {
    const conflict = isConflict(op);
    // A cas on a version other than 0 is taken to have matched, since the register has no versions.
    const expected = op.op === 'cas' && !op.ifVersion ? numberOf(op.expect) : undefined;
    return {
      start: op.start,
      end: endOf(op),
      needs: op.op === 'read' ? numberOf(op.value) : conflict ? undefined : expected,
      refuses: conflict ? expected : undefined,
      sets: op.op === 'read' || conflict ? undefined : numberOf(op.value),
      optional: op.outcome === 'unknown' || !binding(op),
    };
  });
}
