/** Which of the tree's requests are for scattered caches, and which of those cannot be met. */
import { cacheOf } from '../entry.ts';
import { type Failure, failure } from '../errors.ts';
import type { WriteContent } from '../messages.ts';
import { PendingControl, PendingRead, type PendingRequest, PendingWrite } from '../parent/pending-request.ts';

export interface Names {
  has(cache: string): boolean;
}

export function isScattered(ticket: PendingRequest, caches: Names): boolean {
  if (ticket instanceof PendingRead) return caches.has(cacheOf(ticket.query.key));
  if (ticket instanceof PendingWrite) return cachesOf(ticket.write).some((cache) => caches.has(cache));
  return ticket instanceof PendingControl && ticket.content.type === 'claim' && caches.has(cacheOf(ticket.content.key));
}

export function checkScatteredWrite(write: WriteContent, caches: Names): Failure | undefined {
  const { mutations, transaction } = write;
  const named = cachesOf(write);
  const cache = named.find((name) => caches.has(name)) ?? '';
  if (transaction) return notOffered(cache, 'transactions; for one key, use ifVersion');
  if (mutations.some(({ tags }) => tags)) return notOffered(cache, NO_GROUPS);
  if (!named.every((name) => caches.has(name))) return notOffered(cache, 'a write together with another kind of cache');
  if (mutations.length > 1 && mutations.some(({ ifVersion }) => ifVersion !== undefined))
    return notOffered(cache, 'ifVersion in a write of many keys');
  return undefined;
}

export const NO_GROUPS = 'group or dependsOn';

export function notOffered(cache: string, what: string): Failure {
  return failure('INVALID', `the cache "${cache}" is scattered, and so does not offer ${what}`);
}

function cachesOf({ mutations, transaction, clears }: WriteContent): string[] {
  return clears === undefined
    ? [...mutations, ...(transaction?.checks ?? [])].map(({ key }) => cacheOf(key))
    : [clears];
}
