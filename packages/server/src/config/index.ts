export {
  type CacheConfig,
  type ClusterConfig,
  type ConsoleConfig,
  hasStandby,
  hasViews,
  isOnRing,
  type NodeConfig,
  parentAddresses,
  scatteredCaches,
  type TlsConfig,
  type TokenConfig,
  type TokenRole,
  tierAbove,
} from './cluster.ts';
export { formatCluster } from './format.ts';
export { type ClusterOverrides, loadCluster } from './load.ts';
export { DEFAULT_BASE_PORT } from './ports.ts';
export { requireTokens } from './tokens.ts';
export { requireUrl } from './url.ts';
export { didYouMean } from './wording.ts';
