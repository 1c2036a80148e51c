/**
 * A depth-first search for an order of one register's operations, after Wing and Gong, with Lowe's memory of the
 * situations already tried. Three things keep it small:
 * - A read that fits the present value is taken at once, since waiting gains nothing.
 * - Of unknown writes that act alike, only the earliest is tried.
 * - A situation is skipped if it was met before with only some of the same unknown writes spent.
 */
import { append } from '../history.ts';
import { allows, MISSING, type RegisterStep } from './steps.ts';

export interface SearchBudget {
  left: number;
}

export type SearchOutcome = { result: 'ok' | 'undecided' } | { result: 'violation'; stuckAt: number };

interface SearchState {
  readonly state: number;
  /** The steps that have started and are not yet placed, as indexes. */
  readonly open: readonly number[];
  /** The first step that has not started. */
  readonly next: number;
  /** The earliest end of an open step: nothing that starts later can be placed yet. */
  readonly horizon: number;
  /** A bit for each unknown write that has been placed. */
  readonly usedUnknown: bigint;
}

/** In units of about 16 bytes kept, or one step looked at. */
const SEARCH_STATE_COST = 20;

/** `all` is in order of start. */
export function search(all: readonly RegisterStep[], budget: SearchBudget): SearchOutcome {
  const steps = all.filter((step) => step.end < Infinity);
  const unknown = all.filter((step) => step.end === Infinity);
  const tried = new Map<string, bigint[]>();
  budget.left -= all.length;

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

  /** The likeliest comes last, to be tried first. */
  function successors({ state, open, next, horizon, usedUnknown }: SearchState): SearchState[] {
    const found: SearchState[] = [];
    const effects = new Set([state]);
    for (const [index, step] of unknown.entries()) {
      if (step.start > horizon || budget.left-- < 0) break;
      if (step.sets === undefined || !allows(step, state)) continue;
      // A cas and a write of one value differ in what they leave possible later.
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
