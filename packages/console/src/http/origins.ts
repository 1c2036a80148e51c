/**
 * Guards against cross-site requests and DNS rebinding, by which another site's page could use the console with the
 * credentials or the network access of the user's browser.
 */
import { quote, TiercacheError } from '@tiercache/core';
import type { ConsoleConfig } from '@tiercache/server/config';
import type { FastifyRequest } from 'fastify';

const LOOPBACK = /^(?:localhost|\[::1\]|127(?:\.\d+){3})$/;

/** Returns a function that throws FORBIDDEN for a request that must be refused. */
export function originGuard({ address, listen, hosts }: ConsoleConfig): (request: FastifyRequest) => void {
  const known = new Set([address, listen, ...hosts].map(nameOf));
  return (request) => {
    const { host = '', origin, 'sec-fetch-site': site = 'none' } = request.headers;
    // Another site can make its own name resolve to this machine, so only known host names are accepted. The port is
    // ignored, because a container may publish the console on a different one.
    const name = nameOf(host);
    if (!LOOPBACK.test(name) && !known.has(name)) {
      throw forbidden(
        `the console does not accept the host name ${quote(name)}; add it to "hosts" in the cluster file`,
      );
    }
    // Accept https even on a plain connection, because a proxy in front may have terminated TLS.
    const own = [`https://${host}`, `${request.protocol}://${host}`].map((url) => url.toLowerCase());
    if (origin !== undefined && !own.includes(origin)) {
      throw forbidden(`the console refuses requests from the origin ${quote(origin)}`);
    }
    if (site !== 'none' && site !== 'same-origin' && !opensThePage(request)) {
      throw forbidden('the console refuses requests from other sites');
    }
  };
}

function opensThePage({ method, routeOptions, headers }: FastifyRequest): boolean {
  const { 'sec-fetch-mode': mode, 'sec-fetch-dest': destination = 'document' } = headers;
  return method === 'GET' && routeOptions.url === '/' && mode === 'navigate' && destination === 'document';
}

function nameOf(host: string): string {
  return host.replace(/:\d+$/, '').toLowerCase();
}

function forbidden(message: string): TiercacheError {
  return new TiercacheError('FORBIDDEN', message);
}
