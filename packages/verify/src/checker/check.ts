/**
 * The history checker. It takes the calls that clients made, with their start and end times and their results, and
 * decides whether a correct cache could have produced them. Guarantees G1 to G5 are stated for one key at a time, so
 * each key is checked on its own, by one of two methods:
 * - If the operations carry versions, the versions give the order of the writes, and `versions/` checks every guarantee
 *   without a search.
 * - Otherwise `search/` looks for a valid order. It checks only linearizability, and it may run out of budget.
 *
 * A reported violation is always a real one, and comes with the operations that prove it. A key that cannot be checked
 * is reported as undecided. Writes whose outcome is unknown get the benefit of the doubt, so with versions a rare
 * violation that involves such writes can be missed. `oracle.test.ts` compares both methods with brute force.
 */
import { append, type HistoryOp, isUnknownWrite, type ReportViolation, type Verdict } from './history.ts';
import { checkBySearch } from './search/check.ts';
import { checkByVersions, hasVersions } from './versions/check.ts';
import { CompletedSyncs } from './versions/rules/sync.ts';

export interface CheckOptions {
  /** The work that the search may spend on one key, in addition to a small allowance for each operation. */
  readonly searchBudget?: number;
}

const SEARCH_BUDGET = 20_000_000;

export function checkHistory(ops: Iterable<HistoryOp>, options?: CheckOptions): Verdict {
  const steps = checkInSteps(ops, options);
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Does the work of `checkHistory`, and yields before each key so that the caller can show progress. */
export function* checkInSteps(
  ops: Iterable<HistoryOp>,
  { searchBudget = SEARCH_BUDGET }: CheckOptions = {},
): Generator<[done: number, total: number], Verdict> {
  const byKey = new Map<string, HistoryOp[]>();
  const syncOps: HistoryOp[] = [];
  let operations = 0;
  for (const op of ops) {
    operations++;
    if (op.op === 'sync') syncOps.push(op);
    else append(byKey, op.key ?? '', op);
  }

  const syncs = new CompletedSyncs(syncOps);
  const verdict: Verdict = { result: 'ok', operations, keys: byKey.size, violations: [], undecided: [] };
  let done = 0;
  for (const [key, keyOps] of byKey) {
    yield [done++, byKey.size];
    // The sort is stable, which keeps a client's simultaneous calls in their order.
    keyOps.sort((a, b) => a.start - b.start);
    const report = reporter(key, verdict);
    let toSearch = keyOps;
    if (hasVersions(keyOps)) {
      const earlier = verdict.violations.length;
      checkByVersions(keyOps, syncs, report);
      if (verdict.violations.length > earlier || !needsSearchToo(keyOps)) continue;
      toSearch = keyOps.filter(({ cached, stale }) => !cached && !stale);
    }
    const undecidedReason = checkBySearch(toSearch, searchBudget, report);
    if (undecidedReason) verdict.undecided.push(`key ${JSON.stringify(key)}: ${undecidedReason}`);
  }
  if (verdict.violations.length > 0) verdict.result = 'violation';
  else if (verdict.undecided.length > 0) verdict.result = 'undecided';
  return verdict;
}

/**
 * A write with an unknown outcome that nobody read has no known version. Only the search can tell whether such a write
 * explains the result of a compare-and-set (cas) whose condition is a value.
 */
function needsSearchToo(ops: readonly HistoryOp[]): boolean {
  const conditional = ops.filter(({ op }) => op === 'cas');
  return conditional.length > 0 && conditional.every((op) => op.ifVersion === undefined) && ops.some(isUnknownWrite);
}

/** Keeps only a key's first violation of each guarantee, because one bug tends to show in many operations. */
function reporter(key: string, { violations }: Verdict): ReportViolation {
  const first = violations.length;
  return (guarantee, explanation, ops) => {
    if (violations.slice(first).some((earlier) => earlier.guarantee === guarantee)) return;
    const proof = [...new Set(ops)].filter((op) => op !== undefined).sort((a, b) => a.start - b.start);
    violations.push({ guarantee, key, explanation, proof });
  };
}
