/** The ledger of a node that has several: the data folder's, and a copy in each Postgres. */
import { EMPTY_METADATA, type StoreMetadata } from '@tiercache/core';
import { within } from './within.ts';

export type LedgerNumber = Exclude<keyof StoreMetadata, 'membership'>;

/** How long a save waits for its copies. An outage of Postgres must not stop the other caches. */
const COPY_WAIT_MS = 500;

/**
 * Safe whichever of them is the latest, since each number errs on the safe side by being higher. Rolls cannot be
 * compared here, so the first counts: the folder's, which no save skips, or with a standby that of Postgres.
 */
export function highestOf(ledgers: readonly StoreMetadata[]): StoreMetadata {
  const highest = (field: LedgerNumber) => Math.max(EMPTY_METADATA[field], ...ledgers.map((ledger) => ledger[field]));
  const membership = ledgers.find((ledger) => ledger.membership !== undefined)?.membership;
  return {
    versionCeiling: highest('versionCeiling'),
    leaseMs: highest('leaseMs'),
    horizon: highest('horizon'),
    membership,
  };
}

/** A copy that fails catches up later, and before any commit that needs it. */
export async function saveCopies(
  copies: readonly { save(ledger: StoreMetadata): Promise<void> }[],
  ledger: StoreMetadata,
) {
  if (copies.length > 0) await within(COPY_WAIT_MS, Promise.allSettled(copies.map((copy) => copy.save(ledger))));
}
