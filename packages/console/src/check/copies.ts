/** Fetches a node's entries by key, through its admin service. */
import { cacheOf, type Entry, type Key, keyOf, nameOf } from '@tiercache/core';
import type { AdminClient, Inspected } from '@tiercache/transport/services';

export const LOOKUP_KEYS = 10_000;

export type InspectionClient = Pick<AdminClient, 'inspect' | 'catchUp' | 'status'>;

export interface InspectedCopy {
  readonly key: Key;
  readonly entry: Entry;
  readonly state: Inspected['state'];
}

export function isScattered({ state }: InspectedCopy): boolean {
  return state === 'primary' || state === 'backup';
}

export async function lookUp(
  admin: InspectionClient,
  items: readonly { key: Key }[],
): Promise<Map<Key, InspectedCopy>> {
  const found = new Map<Key, InspectedCopy>();
  for (const cache of new Set(items.map(({ key }) => cacheOf(key)))) {
    const names = items.filter(({ key }) => cacheOf(key) === cache).map(({ key }) => nameOf(key));
    for (let start = 0; start < names.length; start += LOOKUP_KEYS) {
      for await (const batch of admin.inspect({ cache, keys: names.slice(start, start + LOOKUP_KEYS), values: true })) {
        for (const copy of copiesOf(batch)) found.set(copy.key, copy);
      }
    }
  }
  return found;
}

export function copiesOf(batch: readonly Inspected[]): InspectedCopy[] {
  return batch.flatMap(({ cache, key, entry, state }) => (entry ? { key: keyOf(cache, key), entry, state } : []));
}
