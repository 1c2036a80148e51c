/** What the command line needs beyond the public interface. The installed package does not export this. */
import { assert, type Found, type Role } from '@tiercache/core';
import { LeafCache } from './cache.ts';
import { LeafClient } from './client.ts';
import type { Cache, Client, ReadOptions, Source } from './types.ts';

/** The ids of the nodes from this client up to the tier that answered. A write is answered by the database. */
export function pathTo(client: Client, source: Source | Role): string[] {
  assert(client instanceof LeafClient, 'the client comes from connect');
  return client.leaf.pathTo(source === 'near' ? 'client' : source);
}

/** Like `getEntry`, but with the value as it is stored, and with a version and a source for a missing key too. */
export async function find(cache: Cache, key: string, options?: ReadOptions): Promise<Found> {
  assert(cache instanceof LeafCache, 'the cache comes from a client');
  return cache.find(key, options);
}
