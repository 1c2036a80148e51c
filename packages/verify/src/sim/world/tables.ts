import { type Key, MISSING, type Value } from '@tiercache/core';

/** One state of a key in the tables. */
export interface SqlRow extends Value {
  readonly key: Key;
  /** The transaction id, which rises in the order of commits. */
  readonly xid: number;
  /** The store that wrote the row. Absent for an external write. */
  readonly writer: object | undefined;
  /** A commit is in the stream a moment before a query can see it. */
  visible: boolean;
}

/** The application's SQL database, which other programs write too. It outlives every crash, and keeps its history. */
export class SqlTables {
  /** Each is called with every row as it commits. */
  readonly streams = new Set<(row: SqlRow) => void>();
  /** Each is called with every row as it becomes visible, and with the row that it replaces. */
  readonly watchers: ((row: SqlRow, before: SqlRow) => void)[] = [];
  private readonly histories = new Map<Key, SqlRow[]>();
  private lastXid = 0;

  /** Oldest first. Only the last row may be invisible. */
  history(key: Key): SqlRow[] {
    const rows = this.histories.get(key) ?? [{ key, ...MISSING, xid: 0, writer: undefined, visible: true }];
    this.histories.set(key, rows);
    return rows;
  }

  /** The row that a query finds. */
  select(key: Key): SqlRow {
    return this.history(key).findLast(({ visible }) => visible) as SqlRow;
  }

  /** The row that a writer finds. A writer waits for the previous writer of the key, whose row thus becomes visible. */
  lock(key: Key): SqlRow {
    for (const row of this.history(key)) this.reveal(row);
    return this.select(key);
  }

  /** The row stays invisible until it is revealed. */
  commit(key: Key, { kind, data }: Value, writer?: object): SqlRow {
    this.lock(key);
    const row = { key, kind, data, xid: ++this.lastXid, writer, visible: false };
    this.history(key).push(row);
    for (const stream of this.streams) stream(row);
    return row;
  }

  reveal(row: SqlRow): void {
    if (row.visible) return;
    const before = this.select(row.key);
    row.visible = true;
    for (const watcher of this.watchers) watcher(row, before);
  }

  invisible(): SqlRow[] {
    return [...this.histories.values()].flat().filter(({ visible }) => !visible);
  }
}
