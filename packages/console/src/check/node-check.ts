import { setTimeout as delay } from 'node:timers/promises';
import { type CopyState, cacheOf, type Entry, type Key, TiercacheError } from '@tiercache/core';
import { messageOf, preview } from '../display.ts';
import { whyInactive } from '../tree/health.ts';
import { copiesOf, type InspectedCopy, type InspectionClient, isScattered, LOOKUP_KEYS, lookUp } from './copies.ts';
import { agrees, type CacheContext, type CopyFault, type DatabaseEntry, faultOf, mayDiffer } from './copy-fault.ts';

const MAX_MISMATCH_BYTES = 64 * 2 ** 20;
/** A store may expose a write a moment before the database node learns of the commit and pushes the update. */
const COMMIT_GRACE_MS = 1000;

/** A copy that differed from the database when first compared. It may only have been waiting for an update. */
interface Mismatch {
  readonly key: Key;
  readonly firstCopy: Entry;
  readonly firstStored: DatabaseEntry;
}

export interface CopyDifference {
  readonly key: Key;
  /** A fault, or the state that keeps the copy from being served. */
  readonly reason: CopyFault | Exclude<CopyState, 'live'>;
  readonly copy: { version: number; preview: string };
  readonly database: { version: number; preview: string } | undefined;
}

/** Ends the whole check. The failure of a cache node, by contrast, ends only the check of that node. */
export class DatabaseLostError extends TiercacheError {
  constructor(reason: string) {
    super('UNAVAILABLE', `cannot check without the database: ${reason}`);
  }
}

/**
 * Compares one cache node's copies with the database, a batch at a time, while both keep serving.
 *
 * Writes continue during the check, so a copy that differs may just have an update on its way. Such a mismatch is
 * rechecked: the node first catches up with the database, and then both are read again. A mismatch is a fault only if
 * no order of writes explains the four observations (see `faultOf`), in two rechecks `COMMIT_GRACE_MS` apart.
 */
export class NodeCheck {
  readonly counts = { copies: 0, inFlight: 0, frozen: 0, suspect: 0 };
  readonly faults: CopyDifference[] = [];
  /** Copies that differ, but are not served. */
  readonly unserved: CopyDifference[] = [];
  readonly #node: InspectionClient;
  readonly #database: InspectionClient;
  #mismatches: Mismatch[] = [];
  #mismatchBytes = 0;

  constructor(node: InspectionClient, database: InspectionClient) {
    this.#node = node;
    this.#database = database;
  }

  async run(cache: string | undefined): Promise<void> {
    for await (const batch of this.#node.inspect({ cache, values: true })) {
      await this.#compare(copiesOf(batch).filter((copy) => !isScattered(copy)));
      if (this.#mismatches.length >= LOOKUP_KEYS || this.#mismatchBytes >= MAX_MISMATCH_BYTES)
        await this.#recheckMismatches();
    }
    await this.#recheckMismatches();
  }

  async #compare(copies: readonly InspectedCopy[]): Promise<void> {
    const database = await this.#lookUpStored(copies);
    const contextOf = await this.#cacheContexts();
    this.counts.copies += copies.length;
    for (const copy of copies) {
      const stored = database.get(copy.key)?.entry;
      if (this.#recordIfUnserved(copy, stored) || agrees(copy.entry, stored)) continue;
      if (mayDiffer(copy.entry, stored, contextOf(copy.key))) continue;
      this.#mismatches.push({ key: copy.key, firstCopy: copy.entry, firstStored: stored });
      this.#mismatchBytes += copy.entry.data.length + (stored?.data.length ?? 0);
    }
  }

  async #recheckMismatches(): Promise<void> {
    const mismatches = this.#mismatches;
    this.#mismatches = [];
    this.#mismatchBytes = 0;
    const remaining = await this.#recheck(mismatches);
    if (remaining.length === 0) return;
    await delay(COMMIT_GRACE_MS);
    for (const { difference } of await this.#recheck(remaining)) this.faults.push(difference);
  }

  /** Returns the mismatches that an update in flight does not explain. */
  async #recheck(mismatches: readonly Mismatch[]): Promise<(Mismatch & { difference: CopyDifference })[]> {
    if (mismatches.length === 0) return [];
    await this.#node.catchUp();
    const copies = await lookUp(this.#node, mismatches);
    const database = await this.#lookUpStored(mismatches);
    const contextOf = await this.#cacheContexts();
    return mismatches.flatMap((mismatch) => {
      const copy = copies.get(mismatch.key);
      const stored = database.get(mismatch.key)?.entry;
      if (copy && this.#recordIfUnserved(copy, stored)) return [];
      if (copy && mayDiffer(copy.entry, stored, contextOf(copy.key))) return [];
      const fault = copy && faultOf({ ...mismatch, copy: copy.entry, stored }, contextOf(copy.key).capture);
      if (fault) return { ...mismatch, difference: differenceOf(copy, stored, fault) };
      this.counts.inFlight++;
      return [];
    });
  }

  /** Counts a frozen or suspect copy, which the node does not serve. Returns whether the copy is one of those. */
  #recordIfUnserved(copy: InspectedCopy, stored: DatabaseEntry): boolean {
    if (copy.state !== 'frozen' && copy.state !== 'suspect') return false;
    this.counts[copy.state]++;
    if (!agrees(copy.entry, stored)) this.unserved.push(differenceOf(copy, stored, copy.state));
    return true;
  }

  #lookUpStored(items: readonly { key: Key }[]): Promise<Map<Key, InspectedCopy>> {
    return lookUp(this.#database, items).catch(databaseLost);
  }

  async #cacheContexts(): Promise<(key: Key) => CacheContext> {
    const status = await this.#database.status().catch(databaseLost);
    const reason = whyInactive(status);
    if (reason) throw new DatabaseLostError(reason);
    const { cluster, clusterTime } = status;
    return (key) => {
      const index = cluster.caches.indexOf(cacheOf(key));
      return { store: cluster.stores[index], capture: cluster.captures[index], clusterTime };
    };
  }
}

function databaseLost(error: unknown): never {
  throw new DatabaseLostError(messageOf(error));
}

function differenceOf(copy: InspectedCopy, stored: DatabaseEntry, reason: CopyDifference['reason']): CopyDifference {
  const brief = (entry: Entry) => ({ version: entry.version, preview: preview(entry) });
  return { key: copy.key, reason, copy: brief(copy.entry), database: stored && brief(stored) };
}
