export { activeDatabase, healthOf } from './health.ts';
export { hitRateOf, linkedParentOf, statusJson, viewJson } from './status.ts';
export { isAuthError, type Probe, type ReachableNode, requireCache, Tree, type TreeOptions } from './tree.ts';
export { UnknownNodeError } from './unknown-node.ts';
export { isSettled, presentMembers, scatteredCachesOf } from './view.ts';
