export { ClusterCheck, type NodeCheckResult } from './cluster-check.ts';
export type { CopyDifference } from './node-check.ts';
export type { ScatteredCheck, ScatteredDifference } from './scattered-check.ts';
