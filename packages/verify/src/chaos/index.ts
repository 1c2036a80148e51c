export type { Breach } from './audit.ts';
export type { ClusterControl, ClusterPlan } from './control.ts';
export type { Features } from './layout.ts';
export type { Totals } from './recorder.ts';
export { type ChaosProgress, type ChaosReport, ChaosRun } from './run.ts';
