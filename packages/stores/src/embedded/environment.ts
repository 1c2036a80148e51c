/** The LMDB environment in a data folder: its tables, and one durable transaction at a time. */
import { resolve } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { TiercacheError } from '@tiercache/core';
import { type Database, open, type RootDatabase, type Transaction } from 'lmdb';
import { damaged, folderError, reasonOf } from './errors.ts';
import { lockFolder } from './folder.ts';

export type LmdbTable = Database<Buffer, Buffer>;
export type LmdbTables = Readonly<Record<'entries' | 'expiries' | 'tagged' | 'receipts' | 'meta', LmdbTable>>;

/** One put, or one removal if `value` is absent. */
export interface TableEdit {
  readonly table: LmdbTable;
  readonly key: Buffer;
  readonly value?: Buffer | undefined;
}

/** The first size of the memory map. It uses only address space, and LMDB maps more as the file grows. */
const FIRST_MAP_BYTES = 2 ** 30;
const ANY_KEY = Buffer.from('?');

export class Environment {
  private lastWrite: Promise<unknown> = Promise.resolve();
  private closed: Promise<void> | undefined;
  /** Set after a failed commit that may or may not be on disk. Only reopening the folder can tell which. */
  private broken: TiercacheError | undefined;

  private constructor(
    private readonly folder: string,
    private readonly root: RootDatabase,
    readonly tables: LmdbTables,
    private readonly unlock: () => Promise<void>,
  ) {}

  static async open(dataDir: string): Promise<Environment> {
    const folder = resolve(dataDir);
    let unlock: (() => Promise<void>) | undefined;
    try {
      unlock = await lockFolder(folder, async () => (await openTables(folder, true)).root.close());
      const { root, tables } = await openTables(folder, false);
      return new Environment(folder, root, tables, unlock);
    } catch (error) {
      await unlock?.();
      throw error instanceof TiercacheError ? error : folderError(folder, `cannot be used: ${reasonOf(error)}`, error);
    }
  }

  checkOpen(): void {
    if (this.closed) throw folderError(this.folder, 'is closed');
    if (this.broken) throw this.broken;
  }

  /** Runs `look`, which sees only flushed data, and reports any failure as an error about the data folder. */
  read<T>(look: () => T): T {
    this.checkOpen();
    try {
      return look();
    } catch (error) {
      if (error instanceof TiercacheError) throw error;
      throw folderError(this.folder, `cannot be read: ${reasonOf(error)}`, error);
    }
  }

  /** Opens a read transaction on the data flushed so far. Until its `done` is called, LMDB cannot reuse freed pages. */
  beginReading(): Transaction {
    return this.read(() => {
      this.root.resetReadTxn();
      return this.root.useReadTransaction();
    });
  }

  /**
   * Applies edits atomically, and resolves once they are flushed. `collectEdits` is called as late as possible, one
   * turn of the event loop after the previous write has settled, so that all commits that arrived meanwhile share one
   * flush.
   */
  write(collectEdits: () => readonly TableEdit[]): Promise<void> {
    this.checkOpen();
    const write = this.lastWrite.then(() => nextTurn()).then(() => this.transact(collectEdits()));
    this.lastWrite = write.catch(() => {});
    return write;
  }

  /** Resolves once the writes asked for so far have settled. */
  async idle(): Promise<void> {
    await this.lastWrite;
  }

  close(): Promise<void> {
    this.closed ??= this.lastWrite.then(() => this.root.close()).finally(this.unlock);
    return this.closed;
  }

  private async transact(edits: readonly TableEdit[]): Promise<void> {
    if (this.broken) throw this.broken;
    try {
      await this.root.batch(() => {
        for (const { table, key, value } of edits) {
          if (value) table.put(key, value);
          else table.remove(key);
        }
      });
    } catch (error) {
      // lmdb-js reports the cause through a second rejected promise, which would crash the process if left unhandled.
      const { commitError } = error as { commitError?: Promise<never> };
      const cause: unknown = commitError ? await commitError.catch((reason) => reason) : error;
      const reason = reasonOf(cause);
      if (commitError && this.isReadable()) {
        throw folderError(this.folder, `cannot be written: ${reason}; nothing was applied`, cause);
      }
      this.broken = folderError(this.folder, `failed during a commit: ${reason}; restart the database node`, cause);
      throw new TiercacheError('OUTCOME_UNKNOWN', this.broken.message, { cause });
    }
  }

  /** A commit takes effect with its last write, the meta page. If that one fails, LMDB refuses all further reads. */
  private isReadable(): boolean {
    try {
      this.root.resetReadTxn();
      this.tables.meta.getBinary(ANY_KEY);
      return true;
    } catch {
      return false;
    }
  }
}

async function openTables(folder: string, create: boolean): Promise<{ root: RootDatabase; tables: LmdbTables }> {
  const root = open({
    path: folder,
    noSubdir: false,
    mapSize: FIRST_MAP_BYTES,
    // With overlapping sync, readers would see a commit before its flush, and a power cut could undo what they saw.
    overlappingSync: false,
    // This batching creates a promise that no caller receives, so a failed commit would be an unhandled rejection.
    eventTurnBatching: false,
  });
  const options = { encoding: 'binary', keyEncoding: 'binary', create } as const;
  const creating = { ...options, create: true };
  const table = (name: string): LmdbTable => {
    const found: LmdbTable | undefined = root.openDB(name, options);
    if (!found) throw damaged(folder, `its table "${name}" is missing`);
    return found;
  };
  // A missing index is created. A store in which no entry has an expiry or tags is valid without the indexes.
  const index = (name: string): LmdbTable => root.openDB(name, options) ?? root.openDB(name, creating);
  try {
    const tables = { entries: table('entries'), receipts: table('receipts'), meta: table('meta') };
    return { root, tables: { ...tables, expiries: index('expiries'), tagged: index('tagged') } };
  } catch (error) {
    await root.close();
    throw error;
  }
}
