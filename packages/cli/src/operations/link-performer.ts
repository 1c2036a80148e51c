import { type Client, connect } from '@tiercache/client';
import { find, pathTo } from '@tiercache/client/internal';
import { cacheOf, type Key, type Mutation, nameOf } from '@tiercache/core';
import { decodeValue } from '@tiercache/transport/values';
import type { Performer, ReadOptions, ReadResult, WriteOptions } from './performer.ts';

/** Performs operations as an application does, through the library. */
export class LinkPerformer implements Performer {
  private constructor(readonly client: Client) {}

  static async open(endpoints: readonly string[], maxBytes: number, timeout: number | undefined) {
    return new LinkPerformer(await connect({ endpoints, nearCache: maxBytes > 0 && { maxBytes }, timeout }));
  }

  async read(key: Key, { timeoutMs: timeout, ...options }: ReadOptions): Promise<ReadResult> {
    const { entry, source, stale } = await find(this.client.cache(cacheOf(key)), nameOf(key), { ...options, timeout });
    return { entry, source: source === 'client' ? 'near' : source, stale, path: pathTo(this.client, source) };
  }

  async write(mutation: Mutation, { timeoutMs: timeout, ...rest }: WriteOptions) {
    const cache = this.client.cache(cacheOf(mutation.key));
    const name = nameOf(mutation.key);
    const options = { ...rest, timeout, ifVersion: mutation.ifVersion };
    const { version } = await (mutation.kind === 'missing'
      ? cache.delete(name, { ...options, group: mutation.tags?.group })
      : cache.set(name, decodeValue(mutation), { ...options, ttl: mutation.ttlMs, ...mutation.tags }));
    return { version, path: pathTo(this.client, 'database') };
  }

  sync({ timeoutMs }: { timeoutMs?: number }): Promise<void> {
    return this.client.sync({ timeout: timeoutMs });
  }

  invalidate(group: string, { timeoutMs }: { timeoutMs?: number }): Promise<unknown> {
    return this.client.invalidate(group, { timeout: timeoutMs });
  }

  clear(cache: string, { timeoutMs }: { timeoutMs?: number }): Promise<unknown> {
    return this.client.cache(cache).clear({ timeout: timeoutMs });
  }

  close(): Promise<void> {
    return this.client.close();
  }
}
