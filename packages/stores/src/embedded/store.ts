/** The durable store in the data folder. All the commits that arrive during one flush share the next. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  type Commit,
  checkKey,
  type Entry,
  errorOf,
  type Key,
  keyOf,
  type Mutation,
  type Receipt,
} from '@tiercache/core';
import { checkCondition, type Store, type StoredEntry } from '../store.ts';
import type { Change, Environment, Table } from './environment.ts';
import { type Plan, ReceiptTable } from './receipts.ts';
import { decodeEntry, decodeVersion, encodeEntry } from './records.ts';

/** How much is done in one turn of the event loop, which heartbeats share. */
const ENTRIES_PER_TURN = 1000;
const BYTES_PER_TURN = 4 * 2 ** 20;
const EXPIRIES_PER_TURN = 5000;

export class EmbeddedStore implements Store {
  private readonly table: Table;
  private readonly receiptTable: ReceiptTable;
  /** The commits that wait for the next transaction. */
  private waiting: { readonly commits: Commit[]; readonly flushed: Promise<void> } | undefined;
  /** What loads have copied in this turn of the event loop. */
  private turn: { bytes: number; readonly over: Promise<void> } | undefined;

  constructor(private readonly environment: Environment) {
    this.table = environment.tables.entries;
    this.receiptTable = environment.read(() => new ReceiptTable(environment.tables.receipts));
  }

  async load(keys: readonly Key[]): Promise<(Entry | undefined)[]> {
    const entries: (Entry | undefined)[] = [];
    for (const key of keys) {
      while (this.turn && this.turn.bytes >= BYTES_PER_TURN) await this.turn.over;
      const entry = this.environment.read(() => {
        const record = this.table.getBinaryFast(Buffer.from(key));
        return record && decodeEntry(record);
      });
      entries.push(entry);
      this.turn ??= { bytes: 0, over: this.endOfTurn() };
      this.turn.bytes += entry?.data.length ?? 0;
    }
    return entries;
  }

  async commit(commit: Commit): Promise<void> {
    // No other commit of these keys is in flight, so what holds now still holds in the transaction.
    this.environment.read(() => {
      for (const mutation of commit.mutations) {
        // A key that LMDB refused in the midst of a transaction would leave the changes before it applied.
        const problem = checkKey(mutation.key);
        if (problem) throw errorOf(problem);
        if (mutation.ifVersion !== undefined) checkCondition(mutation, this.versionOf(mutation.key));
      }
    });
    if (!this.waiting) {
      const commits: Commit[] = [];
      this.waiting = { commits, flushed: this.carryOut(() => this.planCommits(commits)) };
    }
    this.waiting.commits.push(commit);
    await this.waiting.flushed;
  }

  /** Holds no read transaction between slices: a slow reader would keep LMDB from reusing pages. */
  async *entries(cache: string): AsyncIterable<StoredEntry> {
    // '0' is the character after '/', and NUL makes the very next key.
    const end = Buffer.from(`${cache}0`);
    let start = keyOf(cache, '');
    while (true) {
      const slice = this.environment.read(() => this.slice(Buffer.from(start), end));
      const last = slice.at(-1);
      if (!last) return;
      start = `${last.key}\0`;
      yield* slice;
      await nextTurn();
    }
  }

  async receipts(): Promise<Receipt[]> {
    return this.environment.read(() => this.receiptTable.all());
  }

  async expireReceipts(horizon: number): Promise<void> {
    while (true) {
      // Made ahead of its transaction, which is safe because removing a bundle twice does no harm.
      const plan = this.environment.read(() => this.receiptTable.planExpiry(horizon, EXPIRIES_PER_TURN));
      if (plan.changes.length === 0) return;
      await this.carryOut(() => plan);
    }
  }

  private async endOfTurn(): Promise<void> {
    await nextTurn();
    this.turn = undefined;
  }

  private async carryOut(makePlan: () => Plan): Promise<void> {
    let plan: Plan | undefined;
    await this.environment.write(() => {
      plan = makePlan();
      return plan.changes;
    });
    plan?.confirm();
  }

  private planCommits(commits: readonly Commit[]): Plan {
    this.waiting = undefined;
    const plan = this.receiptTable.planAdding(commits.map(({ receipt }) => receipt));
    for (const { mutations, receipt } of commits) {
      for (const mutation of mutations) plan.changes.push(this.changeOf(mutation, receipt.version));
    }
    return plan;
  }

  private changeOf(mutation: Mutation, version: number): Change {
    const value = mutation.kind === 'missing' ? undefined : encodeEntry(mutation, version);
    return { table: this.table, key: Buffer.from(mutation.key), value };
  }

  private versionOf(key: Key): number {
    const record = this.table.getBinaryFast(Buffer.from(key));
    return record ? decodeVersion(record) : 0;
  }

  private slice(start: Buffer, end: Buffer): StoredEntry[] {
    const slice: StoredEntry[] = [];
    let bytes = 0;
    for (const { key, value } of this.table.getRange({ start, end, limit: ENTRIES_PER_TURN })) {
      slice.push({ key: key.toString(), entry: decodeEntry(value) });
      bytes += value.length;
      if (bytes >= BYTES_PER_TURN) break;
    }
    return slice;
  }
}
