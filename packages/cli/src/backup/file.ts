/**
 * Reads a backup in bounded memory. A restore makes several passes over it, so input that cannot be read twice, such as
 * a pipe, is first copied to a temporary file.
 */
import { randomUUID } from 'node:crypto';
import { type FileHandle, open, unlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline, Readable } from 'node:stream';
import { TextDecoder } from 'node:util';
import { createGunzip } from 'node:zlib';
import { cacheOf, MAX_VALUE_BYTES, quote, TiercacheError } from '@tiercache/core';
import { messageOf } from '../exit.ts';
import { BackupDecoder, type BackupEntry } from './format.ts';

const CHUNK_BYTES = 2 ** 18;
/** JSON may escape one byte of a value as six characters. The rest leaves room for the other fields. */
const MAX_LINE_LENGTH = 7 * MAX_VALUE_BYTES;

export class BackupFile {
  /** The caches that `entries` covers. Empty until the file has been read to its end once. */
  caches: readonly string[] = [];

  private constructor(
    private readonly name: string,
    private readonly handle: FileHandle,
    private readonly only: string | undefined,
  ) {}

  /** The path `-` means standard input. If `only` names a cache, other caches' entries are validated but skipped. */
  static async open(path: string, only?: string): Promise<BackupFile> {
    const name = path === '-' ? 'standard input' : path;
    try {
      if (path === '-') return new BackupFile(name, await spool(process.stdin), only);
      const handle = await open(path);
      return new BackupFile(
        name,
        (await handle.stat()).isFile() ? handle : await spool(handle.createReadStream()),
        only,
      );
    } catch (cause) {
      throw new TiercacheError('INVALID', `cannot read ${name}: ${messageOf(cause)}`, { cause });
    }
  }

  /** Yields the entries, validating each line. Every error, including one from `checkCache`, names its line. */
  async *entries(checkCache: (cache: string) => void = () => {}): AsyncGenerator<BackupEntry> {
    const decoder = new BackupDecoder();
    const { only } = this;
    let number = 1;
    try {
      for await (const line of linesOf(textOf(await this.bytes()))) {
        const entry = decoder.line(line);
        if (entry && (only === undefined || cacheOf(entry.key) === only)) {
          checkCache(cacheOf(entry.key));
          yield entry;
        }
        number++;
      }
      decoder.end();
    } catch (cause) {
      const [code, what] =
        cause instanceof TiercacheError ? [cause.code, ''] : (['INVALID', 'cannot read further: '] as const);
      throw new TiercacheError(code, `${this.name}, line ${number}: ${what}${messageOf(cause)}`, { cause });
    }
    const { caches = [] } = decoder;
    if (only !== undefined && !caches.includes(only)) {
      throw new TiercacheError(
        'UNKNOWN_CACHE',
        `${this.name} has no cache ${quote(only)}; it has ${caches.join(', ')}`,
      );
    }
    this.caches = only === undefined ? caches : [only];
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private async bytes(): Promise<AsyncIterable<Buffer>> {
    const { buffer } = await this.handle.read(Buffer.alloc(2), 0, 2, 0);
    if (buffer.toString('hex') !== '1f8b') return this.chunks();
    // The callback can ignore errors: `pipeline` destroys the gunzip stream with the error, so its reader throws.
    return pipeline(Readable.from(this.chunks()), createGunzip({ chunkSize: CHUNK_BYTES }), () => {});
  }

  private async *chunks(): AsyncGenerator<Buffer> {
    for (let position = 0; ; ) {
      const { buffer, bytesRead } = await this.handle.read(Buffer.allocUnsafe(CHUNK_BYTES), 0, CHUNK_BYTES, position);
      if (bytesRead === 0) return;
      position += bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  }
}

/** Copies a stream to a temporary file. The file is unlinked at once, so not even a crash leaves it behind. */
async function spool(source: Readable): Promise<FileHandle> {
  const path = join(tmpdir(), `tiercache-restore-${randomUUID()}`);
  const handle = await open(path, 'wx+', 0o600);
  await unlink(path);
  await writeFile(handle, source);
  return handle;
}

/** Decodes UTF-8, or UTF-16 if a byte-order mark says so. Windows PowerShell writes UTF-16 when it redirects output. */
async function* textOf(chunks: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  for await (const chunk of chunks) {
    decoder ??= new TextDecoder({ fffe: 'utf-16le', feff: 'utf-16be' }[chunk.toString('hex', 0, 2)] ?? 'utf-8');
    yield decoder.decode(chunk, { stream: true });
  }
  yield decoder?.decode() ?? '';
}

async function* linesOf(pieces: AsyncIterable<string>): AsyncGenerator<string> {
  let line = '';
  let afterReturn = false;
  for await (const piece of pieces) {
    const [first, ...others] = (afterReturn ? piece.replace(/^\n/, '') : piece).split(/\r\n?|\n/);
    afterReturn = piece.endsWith('\r');
    line += first;
    if (line.length > MAX_LINE_LENGTH) throw new TiercacheError('INVALID', 'the line is longer than any entry');
    for (const next of others) {
      yield line;
      line = next;
    }
  }
  if (line !== '') yield line;
}
