/**
 * The durable store in the data folder, built on LMDB.
 *
 * Flushing is the slow step, so all the commits that arrive during one flush share the next transaction. Each commit's
 * conditions are checked before the commit joins that batch, so a conflict fails only its own commit. Reads see only
 * flushed data. LMDB reads are synchronous, so long work is cut into slices that let heartbeats run in between.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  type Commit,
  checkKey,
  type Entry,
  errorOf,
  type Key,
  keyOf,
  type Receipt,
  receiptsOf,
  type TaggedKey,
} from '@tiercache/core';
import type { Transaction } from 'lmdb';
import {
  type CacheStore,
  checkCondition,
  type DropListener,
  ENTRIES_PER_TURN,
  type PreparedSnapshot,
  type StoredEntry,
  unlessExpired,
} from '../store.ts';
import { EntryTable } from './entries.ts';
import type { Environment, TableEdit } from './environment.ts';
import { type EditPlan, ReceiptTable } from './receipts.ts';
import type { Header } from './records.ts';

/** Limits on the work in one turn of the event loop, so that heartbeats are not delayed. */
const BYTES_PER_TURN = 4 * 2 ** 20;
const EXPIRIES_PER_TURN = 5000;

/** The commits that share a transaction. */
interface Batch {
  readonly edits: TableEdit[];
  readonly receipts: Receipt[];
}

export class EmbeddedStore implements CacheStore {
  private readonly table: EntryTable;
  private readonly receiptTable: ReceiptTable;
  private waiting: { readonly batch: Batch; readonly flushed: Promise<void> } | undefined;
  /** How many bytes loads have copied in this turn of the event loop. */
  private turn: { bytes: number; readonly over: Promise<void> } | undefined;

  constructor(
    private readonly environment: Environment,
    private readonly onDrop: DropListener,
  ) {
    this.table = environment.read(() => new EntryTable(environment.tables));
    this.receiptTable = environment.read(() => new ReceiptTable(environment.tables.receipts));
  }

  load(key: Key): Promise<Entry | undefined> {
    return this.peek(key);
  }

  async peek(key: Key): Promise<Entry | undefined> {
    while (this.turn && this.turn.bytes >= BYTES_PER_TURN) await this.turn.over;
    const entry = this.environment.read(() => this.table.get(key));
    this.turn ??= { bytes: 0, over: this.endOfTurn() };
    this.turn.bytes += entry?.data.length ?? 0;
    return entry;
  }

  async commit(commit: Commit): Promise<void> {
    const { changes, removals, now } = commit;
    // No other commit of these keys is in flight, so a condition that holds now still holds in the transaction. The
    // only possible change is that an expired entry is freed first, and removing its records twice is harmless.
    const edits: TableEdit[] = [];
    this.environment.read(() => {
      for (const key of removals) edits.push(...this.table.edits(key, this.headerOf(key)));
      for (const change of changes) {
        const old = this.headerOf(change.key, change.ifVersion !== undefined);
        checkCondition(change, unlessExpired(old, now)?.version ?? 0);
        edits.push(...this.table.edits(change.key, old, change.kind === 'missing' ? undefined : change));
      }
    });
    if (!this.waiting) {
      const batch: Batch = { edits: [], receipts: [] };
      this.waiting = { batch, flushed: this.applyPlan(() => this.planBatch(batch)) };
    }
    const { batch, flushed } = this.waiting;
    for (const edit of edits) batch.edits.push(edit);
    for (const receipt of receiptsOf(commit)) batch.receipts.push(receipt);
    await flushed;
  }

  async *entries(cache: string, transaction?: Transaction): AsyncIterable<StoredEntry> {
    const read = (start: Buffer, end: Buffer) =>
      this.table.slice(start, end, ENTRIES_PER_TURN, BYTES_PER_TURN, transaction);
    for await (const slice of this.slices(cache, read, ({ key }) => key)) yield* slice;
  }

  async keys(cache: string): Promise<Key[]> {
    const keys: Key[] = [];
    const read = (start: Buffer, end: Buffer) => this.table.keys(start, end, ENTRIES_PER_TURN);
    for await (const slice of this.slices(cache, read, (key) => key)) keys.push(...slice);
    return keys;
  }

  async prepareSnapshot(): Promise<PreparedSnapshot> {
    let transaction: Transaction | undefined;
    return {
      take: async () => {
        transaction = this.environment.beginReading();
      },
      entries: (cache) => this.entries(cache, transaction),
      close: async () => transaction?.done(),
    };
  }

  async expire(now: number): Promise<boolean> {
    if (this.environment.read(() => this.table.due(now, 1)).length === 0) return false;
    let count = 0;
    // The keys are chosen inside `write`, after every earlier transaction is flushed and before any later one starts.
    // An entry that was chosen sooner could be rewritten meanwhile, and the new value would then be removed.
    await this.environment.write(() => {
      const due = this.environment.read(() =>
        this.table.due(now, ENTRIES_PER_TURN).map((key) => ({ key, old: this.table.header(key) })),
      );
      count = due.filter(({ old }) => old).length;
      for (const { key, old } of due) if (old) this.onDrop(key, old.version);
      return due.flatMap(({ key, old }) => this.table.edits(key, old));
    });
    return count === ENTRIES_PER_TURN;
  }

  async close(): Promise<void> {
    await this.environment.idle();
  }

  /**
   * Returns the tags of the entries whose caches are still embedded. Dependents in any other cache are removed, because
   * nothing will invalidate them now, and they would be stale if their cache became embedded again.
   */
  async recoverTags(isServed: (key: Key) => boolean): Promise<TaggedKey[]> {
    const all = this.environment.read(() => this.table.tagged());
    const orphans = all.filter(({ key, tags }) => tags.dependsOn.length > 0 && !isServed(key));
    const edits = this.environment.read(() => orphans.flatMap(({ key }) => this.table.edits(key, this.headerOf(key))));
    if (edits.length > 0) await this.environment.write(() => edits);
    return all.filter(({ key }) => isServed(key));
  }

  /** Returns every receipt that is neither expired nor below its client's low watermark, and perhaps some that are. */
  receipts(): Receipt[] {
    return this.environment.read(() => this.receiptTable.all());
  }

  /** Removes the receipts at or below the version `horizon`. */
  async expireReceipts(horizon: number): Promise<void> {
    while (true) {
      // The plan is made before its transaction starts, which is safe because removing a bundle twice is harmless.
      const plan = this.environment.read(() => this.receiptTable.planExpiry(horizon, EXPIRIES_PER_TURN));
      if (plan.edits.length === 0) return;
      await this.applyPlan(() => plan);
    }
  }

  /**
   * Pages through a cache. No read transaction stays open between pages, since it would stop LMDB from reusing space.
   */
  private async *slices<T>(cache: string, read: (start: Buffer, end: Buffer) => T[], keyIn: (row: T) => Key) {
    // A cache's keys start with "name/", and '0' is the character after '/'. Appending NUL to a key gives its
    // successor.
    const end = Buffer.from(`${cache}0`);
    let start = keyOf(cache, '');
    while (true) {
      const slice = this.environment.read(() => read(Buffer.from(start), end));
      const last = slice.at(-1);
      if (last === undefined) return;
      start = `${keyIn(last)}\0`;
      yield slice;
      await nextTurn();
    }
  }

  private async endOfTurn(): Promise<void> {
    await nextTurn();
    this.turn = undefined;
  }

  private async applyPlan(makePlan: () => EditPlan): Promise<void> {
    let plan: EditPlan | undefined;
    await this.environment.write(() => {
      plan = makePlan();
      return plan.edits;
    });
    plan?.confirm();
  }

  private planBatch({ edits, receipts }: Batch): EditPlan {
    this.waiting = undefined;
    const plan = this.receiptTable.planAdding(receipts);
    return { ...plan, edits: plan.edits.concat(edits) };
  }

  /** Returns the header of the entry that a write replaces, but only if a condition or an index needs it. */
  private headerOf(key: Key, forCondition = false): Header | undefined {
    // Check the key now. If LMDB refused it in the middle of a transaction, the earlier edits would stay applied.
    const problem = checkKey(key);
    if (problem) throw errorOf(problem);
    return forCondition || this.table.mayBeIndexed ? this.table.header(key) : undefined;
  }
}
