export { ClusterCheck, type Outcome } from './cluster-check.ts';
export type { Difference } from './node-check.ts';
export type { ScatteredCheck, ScatteredDifference } from './scattered-check.ts';
