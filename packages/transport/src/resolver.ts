/**
 * The name resolver of a link's channel. It looks the host up once, and ties each socket to an abort signal.
 *
 * Closing a grpc-js channel does not destroy its socket. The socket stays open until the peer answers, and an attempt
 * to connect to a host that drops packets keeps the process alive for minutes. But grpc-js passes a resolver's
 * addresses to `net.connect` unchanged, so a signal added to them can destroy the socket at any stage.
 */
import { lookup } from 'node:dns';
import { type ChannelOptions, experimental, status } from '@grpc/grpc-js';
import { type Address, formatAddress } from './address.ts';

const SCHEME = 'tiercache-link';
const DESTINATION = 'tiercache.destination';

interface Destination extends Address {
  readonly signal: AbortSignal;
}

class LinkResolver implements experimental.Resolver {
  private readonly destination: Destination;
  private asked = false;

  constructor(
    _target: experimental.GrpcUri,
    private readonly listener: experimental.ResolverListener,
    options: ChannelOptions,
  ) {
    this.destination = options[DESTINATION];
  }

  static getDefaultAuthority(target: experimental.GrpcUri): string {
    return target.path;
  }

  updateResolution(): void {
    if (this.asked) return;
    this.asked = true;
    const { host, port, signal } = this.destination;
    lookup(host, { all: true }, (error, found) => {
      if (signal.aborted) return;
      const endpoints = error
        ? experimental.statusOrFromError<experimental.Endpoint[]>({ code: status.UNAVAILABLE, details: error.message })
        : experimental.statusOrFromValue(
            found.map(({ address }) => ({ addresses: [{ host: address, port, signal }] })),
          );
      this.listener(endpoints, {}, null, '');
    });
  }

  destroy(): void {}
}

experimental.registerResolver(SCHEME, LinkResolver);

/** The target and the options of a channel to `address` whose sockets end with `signal`. */
export function destinationOf(address: Address, signal: AbortSignal): { target: string; options: ChannelOptions } {
  const destination: Destination = { ...address, signal };
  return { target: `${SCHEME}:${formatAddress(address)}`, options: { [DESTINATION]: destination } };
}
