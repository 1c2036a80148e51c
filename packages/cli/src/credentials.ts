import { readFileSync } from 'node:fs';
import { TiercacheError } from '@tiercache/core';
import type { Credentials } from '@tiercache/transport';
import { messageOf } from './exit.ts';
import type { CredentialFlags } from './usage/flags.ts';

/** The TLS section of a cluster file. The strings are file paths. */
interface ClusterTls {
  readonly tls?:
    | {
        readonly ca?: string | undefined;
        readonly cert?: string | undefined;
        readonly key?: string | undefined;
        readonly mutual: boolean;
      }
    | undefined;
}

/** The contents of the files read so far, by path. A file may be a pipe, which can be read only once. */
const contents = new Map<string, Buffer>();

/** `cluster` comes from `--config`. Its TLS settings apply unless a flag overrides them. Its tokens are never used. */
export function credentialsOf(flags: CredentialFlags, cluster?: ClusterTls): Credentials {
  return { token: tokenOf(flags), tls: tlsOf(flags, cluster?.tls) };
}

function tokenOf({ tokenFile }: CredentialFlags): string | undefined {
  if (!tokenFile) return process.env.TIERCACHE_TOKEN?.trim() || undefined;
  const token = read(tokenFile, 'the token file').toString().trim();
  if (token === '') throw new TiercacheError('INVALID', `the token file ${tokenFile} is empty`);
  return token;
}

function tlsOf(flags: CredentialFlags, fromFile: ClusterTls['tls']): Credentials['tls'] {
  const { tlsCa, tlsCert, tlsKey, tlsServerName } = flags;
  if (!tlsCert !== !tlsKey) throw new TiercacheError('INVALID', '--tls-cert and --tls-key must be given together');
  if (!(flags.tls || tlsCa || tlsCert || tlsServerName || fromFile || tlsByVariable())) return undefined;
  const own = fromFile?.mutual ? fromFile : undefined;
  return {
    ca: pem(tlsCa || fromFile?.ca, 'the CA file'),
    cert: pem(tlsCert || own?.cert, 'the certificate file'),
    key: pem(tlsKey || own?.key, 'the key file'),
    serverName: tlsServerName || undefined,
  };
}

/** Parses TIERCACHE_TLS here, because Commander treats any value of a boolean's variable as true, even "false". */
function tlsByVariable(): boolean {
  const value = process.env.TIERCACHE_TLS ?? '';
  if (/^(1|true)$/i.test(value)) return true;
  if (/^(0|false|)$/i.test(value)) return false;
  throw new TiercacheError('INVALID', 'TIERCACHE_TLS must be true, false, 1 or 0');
}

function pem(path: string | undefined, what: string): Buffer | undefined {
  if (path === undefined) return undefined;
  const bytes = read(path, what);
  if (!bytes.includes('-----BEGIN ')) throw new TiercacheError('INVALID', `${what} ${path} is not in PEM format`);
  return bytes;
}

function read(path: string, what: string): Buffer {
  try {
    const bytes = contents.get(path) ?? readFileSync(path);
    contents.set(path, bytes);
    return bytes;
  } catch (cause) {
    // The path stays out of the message, since it may be the secret itself, passed by mistake.
    throw new TiercacheError('INVALID', `cannot read ${what}: ${messageOf(cause).split(',')[0]}`);
  }
}
