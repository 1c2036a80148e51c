export { limitHeapGrowth } from './heap.ts';
export { Log, type LogOptions } from './logs/logger.ts';
export { type RunningNode, runNode } from './run-node.ts';
