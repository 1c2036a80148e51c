import type { Credentials } from '../credentials.ts';
import type { DumpResponse } from './backup-wire.ts';
import { backupService } from './definitions.ts';
import { RpcClient, type RpcOptions } from './rpc-client.ts';

/** Streams a snapshot from the database node at `address`. The timeout bounds the wait for each response. */
export async function* streamDump(
  address: string,
  credentials: Credentials | undefined,
  options: RpcOptions & { cache?: string | undefined },
): AsyncGenerator<DumpResponse> {
  const client = new RpcClient(address, credentials);
  try {
    yield* client.stream(backupService().Dump, { cache: options.cache ?? '' }, options);
  } finally {
    client.close();
  }
}
