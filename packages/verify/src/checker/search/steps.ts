import { endOf, type HistoryOp, identity, isConflict, isOkRead, isWrite } from '../history.ts';

/** An operation as it acts on a register whose values are small numbers. */
export interface RegisterStep {
  readonly start: number;
  readonly end: number;
  /** The step can happen only while the register holds this value. */
  readonly needs: number | undefined;
  /** The step can happen only while the register does not hold this value. Set for a cas that ended in conflict. */
  readonly refuses: number | undefined;
  readonly sets: number | undefined;
  /** Whether the step may also not happen at all. */
  readonly optional: boolean;
}

export const MISSING = 0;
/** Stands for every value that no read returns and no cas expects. The search need not tell such values apart. */
const UNOBSERVED = 1;

export function allows(step: RegisterStep, state: number): boolean {
  return (step.needs === undefined || step.needs === state) && step.refuses !== state;
}

/**
 * Converts operations to steps. Where `binding` is false, a read or a conflict is left out, and a write is optional.
 */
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
