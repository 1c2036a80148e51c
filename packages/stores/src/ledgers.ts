/** The ledger of a node that has several: the data folder's, and a copy in each Postgres. */
import { EMPTY_LEDGER, type Ledger } from '@tiercache/core';
import { within } from './within.ts';

export type LedgerNumber = Exclude<keyof Ledger, 'roll'>;

/** How long a save waits for its copies. An outage of Postgres must not stop the other caches. */
const COPY_WAIT_MS = 500;

/**
 * Safe whichever of them is the latest, since each number errs on the safe side by being higher. Rolls cannot be
 * compared here, so the first counts: the folder's, which no save skips, or with a standby that of Postgres.
 */
export function highestOf(ledgers: readonly Ledger[]): Ledger {
  const highest = (field: LedgerNumber) => Math.max(EMPTY_LEDGER[field], ...ledgers.map((ledger) => ledger[field]));
  const roll = ledgers.find((ledger) => ledger.roll !== undefined)?.roll;
  return { versionCeiling: highest('versionCeiling'), leaseMs: highest('leaseMs'), horizon: highest('horizon'), roll };
}

/** A copy that fails catches up later, and before any commit that needs it. */
export async function saveCopies(copies: readonly { save(ledger: Ledger): Promise<void> }[], ledger: Ledger) {
  if (copies.length > 0) await within(COPY_WAIT_MS, Promise.allSettled(copies.map((copy) => copy.save(ledger))));
}
