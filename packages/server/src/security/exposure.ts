/** Decides whether a port may be opened to other machines. */
import { BlockList, isIP } from 'node:net';
import { TiercacheError } from '@tiercache/core';
import { parseAddress } from '@tiercache/transport/address';
import type { ClusterConfig } from '../config/cluster.ts';

/**
 * Throws `INVALID` if remote callers would need no credentials. Returns a warning to log if tokens would travel
 * unencrypted.
 */
export function checkExposure(
  { insecure, tls, tokens }: Pick<ClusterConfig, 'insecure' | 'tls' | 'tokens'>,
  listen: string,
): string | undefined {
  if (isLoopback(parseAddress(listen)?.host ?? '')) return undefined;
  if (tokens.size > 0) {
    return tls ? undefined : `tokens and data reach ${listen} unencrypted; add "tls" to the cluster file`;
  }
  if (tls?.mutual || insecure) return undefined;
  const remedies = `add "tokens", or "tls" with "mutual: true"; or, if you trust the whole network, "insecure: true"`;
  const risk = 'anyone who reaches it could read and change everything';
  throw new TiercacheError(
    'INVALID',
    `will not listen on ${listen} without credentials: it is not a loopback address, and ${risk}. In the cluster file, ${remedies}`,
  );
}

/** Any name but `localhost` counts as remote, because what it resolves to can change. */
function isLoopback(host: string): boolean {
  const family = isIP(host);
  if (family === 0) return host.toLowerCase() === 'localhost';
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(host, family === 4 ? 'ipv4' : 'ipv6');
}
