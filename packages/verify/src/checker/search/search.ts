/**
 * A depth-first search for a linearization of one register's operations: Wing and Gong's algorithm, with Lowe's cache
 * of the search states already tried. An "unknown write" is one whose outcome the client never learned, so it may take
 * effect at any time after its start, or never. Three rules prune the search:
 * - A read that matches the register's current value is placed at once, since placing it later gains nothing.
 * - Of several unknown writes with the same effect, only the earliest is tried.
 * - A search state is skipped if it was reached before using a subset of the same unknown writes, because the earlier
 *   visit had every option that this one has.
 */
import { append } from '../history.ts';
import { allows, MISSING, type RegisterStep } from './steps.ts';

export interface SearchBudget {
  left: number;
}

export type SearchOutcome = { result: 'ok' | 'undecided' } | { result: 'violation'; stuckAt: number };

interface SearchState {
  /** The register's current value. */
  readonly state: number;
  /** The indexes of the steps that have started and are not yet placed in the order. */
  readonly open: readonly number[];
  /** The index of the first step that has not started. */
  readonly next: number;
  /** The earliest end of an open step: nothing that starts later can be placed yet. */
  readonly horizon: number;
  /** A bit for each unknown write that has been placed. */
  readonly usedUnknown: bigint;
}

/** The cost of remembering one search state. A unit of budget is about 16 bytes of memory, or one step examined. */
const SEARCH_STATE_COST = 20;

/**
 * `all` must be sorted by start time. For a violation, `stuckAt` is the latest time that any attempted order reached.
 */
export function search(all: readonly RegisterStep[], budget: SearchBudget): SearchOutcome {
  const steps = all.filter((step) => step.end < Infinity);
  const unknown = all.filter((step) => step.end === Infinity);
  const tried = new Map<string, bigint[]>();
  budget.left -= all.length;

  /**
   * Builds the search state in which the register holds `state`: opens every step that may come next, and places at
   * once each read or conflict that this value satisfies.
   */
  function advance(state: number, waiting: readonly number[], from: number, usedUnknown: bigint): SearchState {
    const open: number[] = [];
    let horizon = Infinity;
    const admit = (index: number) => {
      const step = steps[index];
      if (!step || (step.sets === undefined && allows(step, state))) return;
      open.push(index);
      horizon = Math.min(horizon, step.end);
    };
    waiting.forEach(admit);
    let next = from;
    while (next < steps.length && (steps[next]?.start ?? Infinity) <= horizon) admit(next++);
    budget.left -= waiting.length + next - from + 1;
    return { state, open, next, horizon, usedUnknown };
  }

  function isNew({ state, open, next, usedUnknown }: SearchState): boolean {
    const name = [state, next, ...open].join();
    const before = tried.get(name) ?? [];
    budget.left -= before.length;
    if (before.some((earlier) => (earlier & usedUnknown) === earlier)) return false;
    append(tried, name, usedUnknown);
    budget.left -= SEARCH_STATE_COST + (unknown.length >> 7);
    return true;
  }

  /** Lists the search states that are one write away. The likeliest comes last, so that the stack tries it first. */
  function successors({ state, open, next, horizon, usedUnknown }: SearchState): SearchState[] {
    const found: SearchState[] = [];
    const effects = new Set([state]);
    for (const [index, step] of unknown.entries()) {
      if (step.start > horizon || budget.left-- < 0) break;
      if (step.sets === undefined || !allows(step, state)) continue;
      // A cas and an unconditional write of the same value count as different effects, because using up one or the
      // other leaves different options for later.
      const effect = step.needs === undefined ? step.sets : -1 - step.sets;
      const bit = 1n << BigInt(index);
      if (step.sets === state || effects.has(effect) || usedUnknown & bit) continue;
      effects.add(effect);
      found.push(advance(step.sets, open, next, usedUnknown | bit));
    }
    for (const index of open.toSorted((a, b) => (steps[b]?.end ?? 0) - (steps[a]?.end ?? 0))) {
      const step = steps[index];
      if (step?.sets === undefined || budget.left < 0) continue;
      const rest = open.filter((other) => other !== index);
      if (step.optional && step.end === horizon) found.push(advance(state, rest, next, usedUnknown));
      if (allows(step, state)) found.push(advance(step.sets, rest, next, usedUnknown));
    }
    return found;
  }

  const stack = [advance(MISSING, [], 0, 0n)];
  let stuckAt = -Infinity;
  for (let current = stack.pop(); current; current = stack.pop()) {
    if (current.open.length === 0) return { result: 'ok' };
    stuckAt = Math.max(stuckAt, current.horizon);
    for (const successor of successors(current)) if (isNew(successor)) stack.push(successor);
    if (budget.left < 0) return { result: 'undecided' };
  }
  return { result: 'violation', stuckAt };
}
