/** The messages of backup.proto, and a client for them. */
import type { Credentials } from '../credentials.ts';
import { Caller, type CallOptions } from './caller.ts';
import { backupService } from './definitions.ts';

export interface DumpRequest {
  readonly cache: string;
}

export interface DumpResponse {
  readonly outline: DumpOutline | null;
  readonly entries: readonly DumpedEntry[];
}

export interface DumpOutline {
  readonly takenAt: number;
  readonly caches: readonly string[];
}

export interface DumpedEntry {
  readonly cache: string;
  readonly key: string;
  readonly kind: 'text' | 'bytes' | 'json';
  readonly value: Buffer;
  readonly expiresAt?: number | undefined;
  readonly group: string;
  readonly dependsOn: readonly string[];
}

export type BackupMethods = { Dump: [DumpRequest, DumpResponse] };

/** Streams a snapshot from the database node at `address`. The timeout bounds the wait for each response. */
export async function* streamDump(
  address: string,
  credentials: Credentials | undefined,
  options: CallOptions & { cache?: string | undefined },
): AsyncGenerator<DumpResponse> {
  const caller = new Caller(address, credentials);
  try {
    yield* caller.stream(backupService().Dump, { cache: options.cache ?? '' }, options);
  } finally {
    caller.close();
  }
}
