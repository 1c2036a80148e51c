/** For the invariants that a history of single values cannot show. They are judged as the answers come. */
import { type ErrorCode, TiercacheError } from '@tiercache/core';
import { OUTCOMES } from './recorder.ts';

export interface Breach {
  readonly guarantee: 'G3' | 'expiry' | 'serializability' | 'linearizability';
  readonly key: string;
  readonly explanation: string;
}

const CHECKS = ['loads', 'loader runs', 'invalidations', 'expiries', 'transfers', 'sums', 'rotas'] as const;

/** Only a run with a scattered cache has these. */
type ScatteredCheck = 'increments' | 'ballast keys' | 'keys with two copies';

export type CheckCounts = Record<(typeof CHECKS)[number], number> & Partial<Record<ScatteredCheck, number>>;

export class InvariantAudit {
  /** Only what succeeded counts, so a workload that proves nothing shows as a zero. */
  readonly checks = Object.fromEntries(CHECKS.map((name) => [name, 0])) as CheckCounts;
  readonly #violations = new Map<string, Breach>();

  /** The first for each key, since a broken invariant tends to stay broken. */
  get violations(): Breach[] {
    return [...this.#violations.values()];
  }

  count(check: ScatteredCheck, more: number): void {
    this.checks[check] = (this.checks[check] ?? 0) + more;
  }

  report(violation: Breach): void {
    if (!this.#violations.has(violation.key)) this.#violations.set(violation.key, violation);
  }
}

/** For each key, the highest number that anybody has seen. A read that starts later may not return less (G3). */
export class HighestSeen {
  readonly #highest = new Map<string, number>();

  of(key: string): number {
    return this.#highest.get(key) ?? 0;
  }

  raise(key: string, seen: number): void {
    if (seen > this.of(key)) this.#highest.set(key, seen);
  }
}

/** Whether the cluster answered. An error that neither a fault nor a race explains is thrown, and ends the run. */
export async function answered(work: Promise<unknown>, alsoExpected?: ErrorCode): Promise<boolean> {
  try {
    await work;
    return true;
  } catch (error) {
    if (!(error instanceof TiercacheError && (OUTCOMES[error.code] || error.code === alsoExpected))) throw error;
    return error.code === 'CONFLICT';
  }
}

/** Whether the cluster answered every one. */
export async function allAnswered(works: readonly Promise<unknown>[]): Promise<boolean> {
  return (await Promise.all(works.map((work) => answered(work)))).every(Boolean);
}
