import { simulateScattered } from './scattered/simulate.ts';
import type { SimOptions, SimResult } from './simulate.ts';

/** A kind of run with a plan, a workload and judges of its own. `--with` takes its name. */
export interface SeedKind {
  readonly name: string;
  /** Whether the seed is of this kind. */
  claims(seed: number): boolean;
  simulate(seed: number, options: SimOptions): SimResult;
}

/** A seed that none of these claims is a run of the tree or the ring. */
export const KINDS: readonly SeedKind[] = [
  { name: 'scattered', claims: (seed) => seed % 5 === 0, simulate: simulateScattered },
];
