/** Builds the routing options that a ring and scattered caches add to a cache node (R20 to R22). */
import { randomUUID } from 'node:crypto';
import {
  type CacheHost,
  Gateway,
  type PeerHost,
  type RoutingOptions,
  routeByRing,
  ScatteredNode,
} from '@tiercache/core';
import { type ClusterConfig, hasViews, isOnRing, type NodeConfig, scatteredCaches, tierAbove } from './config/index.ts';

export type NodeHost = CacheHost & PeerHost;

/**
 * Call this once for each incarnation. An L1 gets a new id each time, so that the view can tell that it has restarted.
 */
export function routingOptionsOf(cluster: ClusterConfig, node: NodeConfig, host: NodeHost): RoutingOptions {
  const { role, address, weight = 1, maxBytes } = node;
  const caches = scatteredCaches(cluster);
  if (role === 'client' || !hasViews(cluster)) return {};
  if (role === 'l1') {
    const incarnation = randomUUID();
    const member = { address, weight, incarnation };
    if (caches.size === 0) return { member };
    const options = { incarnation, caches, maxBytes };
    return { member, scattered: (context, upstream) => new ScatteredNode(context, upstream, options, host) };
  }
  const upstream = isOnRing(cluster, node) ? routeByRing : undefined;
  if (caches.size === 0) return { upstream };
  return {
    upstream,
    scattered: (context) => new Gateway(context, host.dial, tierAbove(cluster, node), new Set(caches.keys())),
  };
}
