/** The ledger of a node that has several: the data folder's, and a copy in each Postgres. */
import { EMPTY_METADATA, type StoreMetadata } from '@tiercache/core';
import { within } from './within.ts';

export type NumericMetadataField = Exclude<keyof StoreMetadata, 'membership'>;

/** How long a save waits for its copies. An outage of Postgres must not stop the other caches. */
const COPY_WAIT_MS = 500;

/**
 * Safe whichever of them is the latest, since each number errs on the safe side by being higher. Rolls cannot be
 * compared here, so the first counts: the folder's, which no save skips, or with a standby that of Postgres.
 */
export function mergeMetadata(candidates: readonly StoreMetadata[]): StoreMetadata {
  const highest = (field: NumericMetadataField) =>
    Math.max(EMPTY_METADATA[field], ...candidates.map((metadata) => metadata[field]));
  const membership = candidates.find((metadata) => metadata.membership !== undefined)?.membership;
  return {
    versionCeiling: highest('versionCeiling'),
    leaseMs: highest('leaseMs'),
    horizon: highest('horizon'),
    membership,
  };
}

/** A copy that fails catches up later, and before any commit that needs it. */
export async function saveMetadataCopies(
  copies: readonly { save(metadata: StoreMetadata): Promise<void> }[],
  metadata: StoreMetadata,
) {
  if (copies.length > 0) await within(COPY_WAIT_MS, Promise.allSettled(copies.map((copy) => copy.save(metadata))));
}
