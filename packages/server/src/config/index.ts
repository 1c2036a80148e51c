export {
  type CacheConfig,
  type ClusterConfig,
  hasStandby,
  hasViews,
  isOnRing,
  type NodeConfig,
  parentAddresses,
  scatteredCaches,
  tierAbove,
} from './cluster.ts';
export { formatCluster } from './format.ts';
export { type ClusterOverrides, loadCluster } from './load.ts';
export { DEFAULT_BASE_PORT } from './ports.ts';
export { requireUrl } from './url.ts';
export { didYouMean } from './wording.ts';
