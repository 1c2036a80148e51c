import { append, type HistoryOp, isUnknownWrite, type ReportViolation, type Verdict } from './history.ts';
import { checkBySearch } from './search/check.ts';
import { checkByVersions, hasVersions } from './versions/check.ts';
import { CompletedSyncs } from './versions/rules/sync.ts';

export interface CheckOptions {
  /** The work that the search may spend on one key, beyond a little for each operation. */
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

/** Pauses before each key, to give the number of keys judged and the number in all. */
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

/** Versions do not place a write that nobody read, and only the search can tell whether it excuses a cas by value. */
function needsSearchToo(ops: readonly HistoryOp[]): boolean {
  const conditional = ops.filter(({ op }) => op === 'cas');
  return conditional.length > 0 && conditional.every((op) => op.ifVersion === undefined) && ops.some(isUnknownWrite);
}

/** Keeps a key's first violation of each guarantee: one fault tends to show in many operations. */
function reporter(key: string, { violations }: Verdict): ReportViolation {
  const first = violations.length;
  return (guarantee, explanation, ops) => {
    if (violations.slice(first).some((earlier) => earlier.guarantee === guarantee)) return;
    const proof = [...new Set(ops)].filter((op) => op !== undefined).sort((a, b) => a.start - b.start);
    violations.push({ guarantee, key, explanation, proof });
  };
}
