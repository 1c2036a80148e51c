/** What `increment` does in every store that offers it. */
import type { Client } from '@tiercache/client';
import { expect, test } from 'vitest';
import { expiryDeadline, freshKey, freshKeys, untilTime } from './index.ts';

const CRITICAL = { critical: true };

export function testCounters(name: string, connect: () => Promise<Client>): void {
  test('concurrent increments each return their own number', async () => {
    const caches = [(await connect()).cache(name), (await connect()).cache(name)];
    const key = freshKey();
    const sums = await Promise.all(
      caches.flatMap((cache) =>
        Array.from({ length: 50 }, (_, i) => cache.increment(key, 1, { critical: i % 9 === 0 })),
      ),
    );
    expect(sums.sort((a, b) => a - b)).toEqual(Array.from({ length: 100 }, (_, i) => i + 1));
    expect(await caches[0]?.get(key, CRITICAL)).toBe(100);
  });

  test('only the increment that creates a key sets its expiry', async () => {
    const cache = (await connect()).cache(name);
    const [brief, lasting] = [freshKey(), freshKey()];
    await cache.increment(lasting);
    await cache.increment(lasting, 1, { ttl: 1 });
    await Promise.all([cache.increment(brief, 1, { ttl: 500 }), cache.increment(brief, 1, { ttl: 500 })]);
    await untilTime(expiryDeadline(500));
    expect(await cache.getMany([brief, lasting])).toEqual([undefined, 2]);
    expect(await cache.increment(brief)).toBe(1);
  });

  test('a counter keeps its group and its dependencies', async () => {
    const client = await connect();
    const cache = client.cache(name);
    const [counter = '', report = '', group = '', source = ''] = freshKeys(4);
    await cache.set(counter, 10, { group, dependsOn: [source] });
    expect(await Promise.all([cache.increment(counter), cache.increment(counter)])).toEqual([11, 12]);
    await cache.set(report, 'twelve', { dependsOn: [group] });
    await cache.increment(counter, 1, CRITICAL);
    expect(await cache.getMany([counter, report])).toEqual([13, undefined]);
    await client.invalidate(source);
    expect([await cache.get(counter), await cache.get(counter, CRITICAL)]).toEqual([undefined, undefined]);
  });
}

export async function expectNoIncrement(client: Client, cache: string, reason: RegExp): Promise<void> {
  const refusal = { code: 'INVALID', reason: 'not-offered', message: expect.stringMatching(reason) };
  await expect(client.cache(cache).increment('1')).rejects.toMatchObject(refusal);
}
