export { activeDatabase, healthOf } from './health.ts';
export { hitRateOf, linkedParentOf, statusJson, viewJson } from './status.ts';
export { isRefusal, type Probe, type Reached, requireCache, Tree, type TreeOptions } from './tree.ts';
export { UnknownNode } from './unknown-node.ts';
export { isSettled, presentMembers, scatteredCachesOf } from './view.ts';
