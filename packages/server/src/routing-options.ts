/** What a ring and scattered caches add to a cache node's options (R20 to R22). */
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

/** Each call is for a new life, which the view must not take for an earlier one. */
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
