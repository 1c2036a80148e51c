export { type CheckOptions, checkHistory, checkInSteps } from './check.ts';
export { formatViolation } from './format.ts';
export type { Guarantee, HistoryOp, Verdict, Violation } from './history.ts';
export { MalformedLine, parseOperation } from './parse.ts';
