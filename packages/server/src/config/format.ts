/** A resolved cluster as a cluster file. */
import { Document, visit } from 'yaml';
import type { CacheConfig, ClusterConfig, NodeConfig } from './cluster.ts';
import { isUrl } from './url.ts';
import { escapeReferences } from './variables.ts';

/**
 * Reads back as the same cluster from any folder and with any environment, since a killed node may be restarted from
 * another shell. So it holds the values of variables, not their names. The exception is a url, which may hold a
 * password, and stays as it was written.
 */
export function formatCluster({ settings, routing, faults, nodes, caches }: ClusterConfig): string {
  const document = new Document({
    lease: `${settings.leaseMs}ms`,
    heartbeat: `${settings.heartbeatMs}ms`,
    suspectAfter: `${settings.suspectAfterMs}ms`,
    routing,
    recovery: settings.recovery,
    faults,
    nodes: new Map([...nodes].map(([id, node]) => [id, nodeSection(node)])),
    caches: new Map([...caches].map(([name, cache]) => [name, cacheSection(cache)])),
  });
  visit(document, {
    Scalar(position, scalar, ancestors) {
      if (position === 'key' || isUrl(ancestors)) return;
      if (typeof scalar.value === 'string') scalar.value = escapeReferences(scalar.value);
    },
  });
  return document.toString({ lineWidth: 0, blockQuote: false, doubleQuotedAsJSON: true });
}

function nodeSection({ role, address, listen, parent, maxBytes, weight, dataDir }: NodeConfig) {
  const binding = listen === address ? undefined : listen;
  return { role, address, listen: binding, parent, maxBytes: exactSize(maxBytes), weight, dataDir };
}

function cacheSection({ ttlMs, idleMs, timeoutMs, keepReadsMs, maxBytes, ...rest }: CacheConfig) {
  const [ttl, idle, timeout, keepReads] = [ttlMs, idleMs, timeoutMs, keepReadsMs].map((ms) =>
    ms === undefined ? undefined : `${ms}ms`,
  );
  return { ...rest, ttl, idle, timeout, keepReads, maxBytes: exactSize(maxBytes) };
}

function exactSize(bytes: number | undefined): string | undefined {
  if (bytes === undefined) return undefined;
  const units = ['b', 'kb', 'mb', 'gb'];
  const power = units.findLastIndex((_, i) => bytes % 1024 ** i === 0);
  return `${bytes / 1024 ** power}${units[power]}`;
}
