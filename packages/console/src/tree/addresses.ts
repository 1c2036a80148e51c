import { formatAddress, parseAddress } from '@tiercache/transport/address';

const LOOPBACK = /^(?:localhost|::1|127(?:\.\d+){3})$/i;

/**
 * Where to look for a node, best first. `witness` is the node that told us of it. If we reached the witness on
 * loopback although its peers know it by another host, its port is published from a container, and so will theirs be.
 */
export function addressesToTry(advertised: string, reporter: { reached: string; advertised: string }): string[] {
  if (advertised === reporter.advertised) return [reporter.reached];
  const host = parseAddress(reporter.reached)?.host ?? '';
  const port = parseAddress(advertised)?.port;
  const published = LOOPBACK.test(host) && host !== parseAddress(reporter.advertised)?.host;
  if (!published || port === undefined) return [advertised];
  // Inside a container, loopback leads to that container's node alone.
  return [...new Set([formatAddress({ host, port }), advertised])];
}
