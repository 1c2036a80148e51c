/** Checks and resolves the TLS settings of a cluster file. The PEM files that they name are read in security/tls.ts. */
import { resolve } from 'node:path';
import type { KeyPair, TlsConfig } from './cluster.ts';
import type { ClusterFile, NodeSection } from './schema.ts';
import type { ClusterFileSource, KeyPath } from './source.ts';

export function resolveTls(
  { tls, nodes }: ClusterFile,
  folder: string,
  source: ClusterFileSource,
): TlsConfig | undefined {
  const requirePair = (path: KeyPath, pair: NodeSection['tls'], why: string) => {
    const missing = (['cert', 'key'] as const).filter((key) => pair?.[key] === undefined);
    if (missing.length > 0) source.report(path, `${path.join('.')} needs "${missing.join('" and "')}"${why}`);
  };
  for (const [id, node] of nodes ?? []) {
    if (!node.tls) continue;
    const path = ['nodes', id, 'tls'];
    if (tls) requirePair(path, node.tls, '');
    else source.report(path, `TLS is for all nodes or none; add a top-level "tls", such as "tls: { ca: ca.pem }"`);
  }
  if (!tls) return undefined;

  const { cert, key, ca, mutual = false } = tls;
  const [lacking] = [...(nodes ?? [])].find(([, node]) => !node.tls) ?? [];
  if (!nodes || cert !== undefined || key !== undefined) requirePair(['tls'], tls, '');
  else if (lacking !== undefined) requirePair(['tls'], tls, `, since ${lacking} has no "tls" of its own`);
  if (mutual && ca === undefined) {
    source.report(['tls', 'mutual'], `tls.mutual needs "ca", the authority that signs the callers' certificates`);
  }
  return { ...ownPair({ tls }, folder).tls, ...(ca !== undefined && { ca: resolve(folder, ca) }), mutual };
}

export function ownPair({ tls }: Pick<NodeSection, 'tls'>, folder: string): { tls?: KeyPair } {
  if (tls?.cert === undefined || tls.key === undefined) return {};
  return { tls: { cert: resolve(folder, tls.cert), key: resolve(folder, tls.key) } };
}
