import { formatAddress, parseAddress } from '@tiercache/transport/address';

const LOOPBACK = /^(?:localhost|::1|127(?:\.\d+){3})$/i;

/**
 * The addresses at which to try a node, best first. `reporter` is the node that told us its `advertised` address. If we
 * reached the reporter on loopback although it advertises another host, its port must be published from a container,
 * and the other nodes' ports probably are too.
 */
export function addressesToTry(advertised: string, reporter: { reached: string; advertised: string }): string[] {
  if (advertised === reporter.advertised) return [reporter.reached];
  const host = parseAddress(reporter.reached)?.host ?? '';
  const port = parseAddress(advertised)?.port;
  const published = LOOPBACK.test(host) && host !== parseAddress(reporter.advertised)?.host;
  if (!published || port === undefined) return [advertised];
  // Keep the advertised address as a fallback: if we run inside a container, loopback reaches only that one's node.
  return [...new Set([formatAddress({ host, port }), advertised])];
}
