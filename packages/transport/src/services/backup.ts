import type { Credentials } from '../credentials.ts';
import type { DumpResponse } from './backup-wire.ts';
import { Caller, type RpcOptions } from './caller.ts';
import { backupService } from './definitions.ts';

/** Streams a snapshot from the database node at `address`. The timeout bounds the wait for each response. */
export async function* streamDump(
  address: string,
  credentials: Credentials | undefined,
  options: RpcOptions & { cache?: string | undefined },
): AsyncGenerator<DumpResponse> {
  const caller = new Caller(address, credentials);
  try {
    yield* caller.stream(backupService().Dump, { cache: options.cache ?? '' }, options);
  } finally {
    caller.close();
  }
}
