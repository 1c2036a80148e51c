/**
 * Reads from one table or query. The misses of one turn of the event loop are batched, and the source is described
 * again if DDL has changed its columns.
 */
import { TiercacheError } from '@tiercache/core';
import { type Sql, sqlStateOf } from '../sql.ts';
import type { RowSource, SourceRead } from './source.ts';

interface QueuedRead {
  readonly name: string;
  resolve(reading: SourceRead): void;
  reject(error: unknown): void;
}

/** Postgres's class of errors for a value that a type cannot take. */
const DATA_EXCEPTION = '22';

export function hasErrorClass(error: unknown, ...classes: string[]): error is Error & { where?: string } {
  return classes.some((prefix) => sqlStateOf(error)?.startsWith(prefix));
}

export class BatchReader {
  private waiting: QueuedRead[] = [];

  constructor(
    private readonly sql: Sql,
    public source: RowSource,
    private readonly describe: (sql: Sql) => Promise<RowSource>,
    private readonly onShapeChanged: () => void,
  ) {}

  async read(name: string): Promise<SourceRead> {
    // An invalid key throws here, before it can fail a whole batch.
    this.source.canonicalize(name);
    return new Promise((resolve, reject) => {
      if (this.waiting.push({ name, resolve, reject }) === 1) setImmediate(() => this.flush());
    });
  }

  async refresh(sql = this.sql): Promise<void> {
    const source = await this.describe(sql);
    if (source.shape === this.source.shape) return;
    this.source = source;
    this.onShapeChanged();
  }

  /**
   * Runs `read`. If `read` returns `undefined`, the description is outdated, so this refreshes it and tries once more.
   */
  async withCurrentSource<T>(sql: Sql, read: (source: RowSource) => Promise<T | undefined>): Promise<T> {
    const first = await read(this.source);
    if (first) return first;
    await this.refresh(sql);
    const second = await read(this.source);
    if (second) return second;
    throw new TiercacheError('STORE_FAILED', 'the columns changed while they were being read');
  }

  private flush(): void {
    const { waiting } = this;
    const { batchSize } = this.source;
    this.waiting = [];
    for (let i = 0; i < waiting.length; i += batchSize) void this.readBatch(waiting.slice(i, i + batchSize));
  }

  private async readBatch(reads: readonly QueuedRead[]): Promise<void> {
    try {
      const names = reads.map(({ name }) => name);
      const readings = await this.withCurrentSource(this.sql, (source) => source.read(this.sql, names));
      for (const [i, reading] of readings.entries()) reads[i]?.resolve(reading);
    } catch (error) {
      const isBadValue = hasErrorClass(error, DATA_EXCEPTION);
      if (isBadValue && reads.length > 1) {
        // Split the batch in halves until the bad key fails alone.
        await this.readBatch(reads.slice(0, reads.length >> 1));
        await this.readBatch(reads.slice(reads.length >> 1));
        return;
      }
      // A query can fail on its own data, such as by dividing by zero. Its key is at fault only if Postgres names a
      // parameter.
      const isBadKey = isBadValue && (this.source.batchSize > 1 || /\$\d/.test(error.where ?? ''));
      const cause = isBadKey ? new TiercacheError('INVALID', `Postgres refuses the key: ${error.message}`) : error;
      for (const { reject } of reads) reject(cause);
    }
  }
}
