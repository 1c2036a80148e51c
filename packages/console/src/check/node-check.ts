import { setTimeout as delay } from 'node:timers/promises';
import { type CopyState, cacheOf, type Entry, type Key, TiercacheError } from '@tiercache/core';
import { messageOf, preview } from '../display.ts';
import { whyInactive } from '../tree/health.ts';
import { type Admin, type Copy, copiesOf, isScattered, LOOKUP_KEYS, lookUp } from './copies.ts';
import { agrees, type Circumstances, type Fault, faultOf, isExcused, type Stored } from './verdict.ts';

const MAX_DOUBT_BYTES = 64 * 2 ** 20;
/** A store may show a write a moment before the database learns of the commit and sends its push. */
const COMMIT_GRACE_MS = 1000;

/** A copy that differed from the database at first sight. */
interface Doubt {
  readonly key: Key;
  readonly firstCopy: Entry;
  readonly firstStored: Stored;
}

export interface Difference {
  readonly key: Key;
  /** A fault, or the state that keeps the copy from being served. */
  readonly reason: Fault | Exclude<CopyState, 'live'>;
  readonly copy: { version: number; preview: string };
  readonly database: { version: number; preview: string } | undefined;
}

/** Ends the whole check, where a cache's failure ends only its own part. */
export class DatabaseLost extends TiercacheError {
  constructor(reason: string) {
    super('UNAVAILABLE', `cannot check without the database: ${reason}`);
  }
}

/** Compares one cache node's copies with the database, a batch at a time, while both go on serving. */
export class NodeCheck {
  readonly counts = { copies: 0, inFlight: 0, frozen: 0, suspect: 0 };
  readonly faults: Difference[] = [];
  /** Copies that differ, but are not served. */
  readonly unserved: Difference[] = [];
  readonly #node: Admin;
  readonly #database: Admin;
  #doubts: Doubt[] = [];
  #doubtBytes = 0;

  constructor(node: Admin, database: Admin) {
    this.#node = node;
    this.#database = database;
  }

  async run(cache: string | undefined): Promise<void> {
    for await (const batch of this.#node.inspect({ cache, values: true })) {
      await this.#compare(copiesOf(batch).filter((copy) => !isScattered(copy)));
      if (this.#doubts.length >= LOOKUP_KEYS || this.#doubtBytes >= MAX_DOUBT_BYTES) await this.#settleDoubts();
    }
    await this.#settleDoubts();
  }

  async #compare(copies: readonly Copy[]): Promise<void> {
    const database = await this.#lookUpStored(copies);
    const circumstancesOf = await this.#circumstances();
    this.counts.copies += copies.length;
    for (const copy of copies) {
      const stored = database.get(copy.key)?.entry;
      if (this.#setAside(copy, stored) || agrees(copy.entry, stored)) continue;
      if (isExcused(copy.entry, stored, circumstancesOf(copy.key))) continue;
      this.#doubts.push({ key: copy.key, firstCopy: copy.entry, firstStored: stored });
      this.#doubtBytes += copy.entry.data.length + (stored?.data.length ?? 0);
    }
  }

  async #settleDoubts(): Promise<void> {
    const doubts = this.#doubts;
    this.#doubts = [];
    this.#doubtBytes = 0;
    const remaining = await this.#lookAgain(doubts);
    if (remaining.length === 0) return;
    await delay(COMMIT_GRACE_MS);
    for (const { difference } of await this.#lookAgain(remaining)) this.faults.push(difference);
  }

  /** The doubts that a push in flight does not explain. */
  async #lookAgain(doubts: readonly Doubt[]): Promise<(Doubt & { difference: Difference })[]> {
    if (doubts.length === 0) return [];
    await this.#node.catchUp();
    const copies = await lookUp(this.#node, doubts);
    const database = await this.#lookUpStored(doubts);
    const circumstancesOf = await this.#circumstances();
    return doubts.flatMap((doubt) => {
      const copy = copies.get(doubt.key);
      const stored = database.get(doubt.key)?.entry;
      if (copy && this.#setAside(copy, stored)) return [];
      if (copy && isExcused(copy.entry, stored, circumstancesOf(copy.key))) return [];
      const fault = copy && faultOf({ ...doubt, copy: copy.entry, stored }, circumstancesOf(copy.key).capture);
      if (fault) return { ...doubt, difference: differenceOf(copy, stored, fault) };
      this.counts.inFlight++;
      return [];
    });
  }

  /** Records a copy that is not served, and says whether this is one. */
  #setAside(copy: Copy, stored: Stored): boolean {
    if (copy.state !== 'frozen' && copy.state !== 'suspect') return false;
    this.counts[copy.state]++;
    if (!agrees(copy.entry, stored)) this.unserved.push(differenceOf(copy, stored, copy.state));
    return true;
  }

  #lookUpStored(items: readonly { key: Key }[]): Promise<Map<Key, Copy>> {
    return lookUp(this.#database, items).catch(databaseLost);
  }

  async #circumstances(): Promise<(key: Key) => Circumstances> {
    const status = await this.#database.status().catch(databaseLost);
    const reason = whyInactive(status);
    if (reason) throw new DatabaseLost(reason);
    const { cluster, clusterTime } = status;
    return (key) => {
      const index = cluster.caches.indexOf(cacheOf(key));
      return { store: cluster.stores[index], capture: cluster.captures[index], clusterTime };
    };
  }
}

function databaseLost(error: unknown): never {
  throw new DatabaseLost(messageOf(error));
}

function differenceOf(copy: Copy, stored: Stored, reason: Difference['reason']): Difference {
  const brief = (entry: Entry) => ({ version: entry.version, preview: preview(entry) });
  return { key: copy.key, reason, copy: brief(copy.entry), database: stored && brief(stored) };
}
