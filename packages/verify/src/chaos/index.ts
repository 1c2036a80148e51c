export type { InvariantViolation } from './audit.ts';
export type { ClusterControl, ClusterPlan } from './control.ts';
export type { ChaosFeatures } from './layout.ts';
export type { Totals } from './recorder.ts';
export { type ChaosProgress, type ChaosReport, ChaosRun } from './run.ts';
