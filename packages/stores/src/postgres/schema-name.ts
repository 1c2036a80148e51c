/** The rules for the name of tiercache's own schema. The cluster file's checks use them too, so this imports nothing. */

export const DEFAULT_SCHEMA = 'tiercache';

interface SchemaChoice {
  readonly cache: string;
  readonly schema: string;
}

/** A cache that names a different schema from the `first` cache with the same URL. */
export interface SchemaConflict extends SchemaChoice {
  readonly first: SchemaChoice;
}

/** Caches with the same URL share one store, so they must agree on its schema. Caches without a URL are ignored. */
export function findSchemaConflicts(
  caches: Iterable<readonly [string, { readonly url?: string | undefined; readonly schema?: string | undefined }]>,
): SchemaConflict[] {
  const firstByUrl = new Map<string, SchemaChoice>();
  const conflicts: SchemaConflict[] = [];
  for (const [cache, { url, schema = DEFAULT_SCHEMA }] of caches) {
    if (url === undefined) continue;
    const first = firstByUrl.get(url) ?? { cache, schema };
    firstByUrl.set(url, first);
    if (first.schema !== schema) conflicts.push({ cache, schema, first });
  }
  return conflicts;
}
