/** The `token` and `tls` options. No message here shows what was passed, since it may be a secret. */
import { createSecureContext } from 'node:tls';
import { TiercacheError } from '@tiercache/core';
import type { Credentials } from '@tiercache/transport';

export const TLS_OPTIONS = ['ca', 'cert', 'key', 'serverName'];

/** The characters that an HTTP header can carry unchanged. */
const TOKEN = /^[\x21-\x7e]+$/;

export function tokenOf(option: unknown): string | undefined {
  const token = option === undefined ? process.env.TIERCACHE_TOKEN || undefined : option;
  if (token === undefined || (typeof token === 'string' && TOKEN.test(token))) return token;
  const subject = option === undefined ? 'TIERCACHE_TOKEN' : 'token';
  throw new TiercacheError('INVALID', `${subject} must be a string of printable ASCII, with no space or line break`);
}

export function tlsOf(fields: Readonly<Record<string, unknown>>): Credentials['tls'] {
  const { serverName } = fields;
  if (serverName !== undefined && (typeof serverName !== 'string' || serverName === '')) {
    throw new TiercacheError('INVALID', 'tls.serverName must be a host name');
  }
  const pems = { ca: pemOf(fields.ca, 'ca'), cert: pemOf(fields.cert, 'cert'), key: pemOf(fields.key, 'key') };
  if (!pems.cert !== !pems.key) throw new TiercacheError('INVALID', 'tls.cert and tls.key must be given together');
  try {
    createSecureContext(pems);
  } catch (cause) {
    const problem = cause instanceof Error ? cause.message : 'it does not parse';
    throw new TiercacheError('INVALID', `tls holds an unusable certificate or key: ${problem}`, { cause });
  }
  return { ...pems, serverName };
}

function pemOf(value: unknown, name: string): Buffer | undefined {
  if (value === undefined) return undefined;
  const pem = typeof value === 'string' || value instanceof Uint8Array ? Buffer.from(value) : undefined;
  if (pem?.includes('-----BEGIN ')) return pem;
  throw new TiercacheError('INVALID', `tls.${name} must be the contents of a PEM file, not its path`);
}
