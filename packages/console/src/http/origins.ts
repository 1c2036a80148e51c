/** Keeps web pages from elsewhere away from the console, which a browser would let them reach with its user's rights. */
import { quote, TiercacheError } from '@tiercache/core';
import type { ConsoleConfig } from '@tiercache/server/config';
import type { FastifyRequest } from 'fastify';

const LOOPBACK = /^(?:localhost|\[::1\]|127(?:\.\d+){3})$/;

/** Gives a function that throws at a request which is to be refused. */
export function originGuard({ address, listen, hosts }: ConsoleConfig): (request: FastifyRequest) => void {
  const known = new Set([address, listen, ...hosts].map(nameOf));
  return (request) => {
    const { host = '', origin, 'sec-fetch-site': site = 'none' } = request.headers;
    // A page can have its own name resolve to this machine. The port is left out, since a published one may differ.
    const name = nameOf(host);
    if (!LOOPBACK.test(name) && !known.has(name)) {
      throw forbidden(`the console does not answer to the name ${quote(name)}; add it to "hosts" in the cluster file`);
    }
    // A proxy in front may have ended TLS.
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
