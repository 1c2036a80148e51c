import { Summary } from './summary.ts';
import type { LmdbTable, TableEdit, TableKey } from './tables.ts';

/** How much work is planned in one turn of the event loop, in units of one small edit. */
export const WORK_PER_TURN = 4000;
/** Copying and hashing this many bytes takes about as long as one small edit. */
export const BYTES_PER_WORK = 2048;

/** A transaction that is being planned. The transaction may fail, so nothing in memory changes until it is flushed. */
export class Draft {
  readonly edits: TableEdit[] = [];
  readonly summary: Summary;
  /** Functions to call after the flush, and before the next transaction is planned. */
  readonly confirmations: (() => void)[] = [];
  private reads = 0;

  constructor(before: Summary) {
    this.summary = new Summary(before);
  }

  /** Whether background work should leave the rest to its next transaction. A client's commit may be waiting. */
  get isFull(): boolean {
    return this.edits.length + this.reads >= WORK_PER_TURN / 2;
  }

  /** Counts the work of looking at a row, which is about that of two edits. */
  countRead(bytes = 0): void {
    this.reads += 2 + bytes / BYTES_PER_WORK;
  }

  put(table: LmdbTable, key: TableKey, value: Buffer): void {
    this.edits.push({ table, key, value });
  }

  remove(table: LmdbTable, key: TableKey): void {
    this.edits.push({ table, key, value: undefined });
  }
}
