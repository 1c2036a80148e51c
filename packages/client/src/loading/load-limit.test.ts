import { expect, onTestFinished, test, vi } from 'vitest';
import { refused, startTree, until } from '../../test/tree.ts';
import { connect } from '../index.ts';

async function openCache() {
  const tree = await startTree();
  onTestFinished(tree.stop);
  const client = await connect({ endpoints: tree.endpoints });
  onTestFinished(() => client.close());
  // Starting as many calls as the real limit allows would take seconds.
  client.loads.maxCalls = 2;
  const cache = client.cache();
  /** Starts calls up to the limit, and returns a function that lets them finish. */
  const fill = () => {
    let finish;
    const value = new Promise((resolve) => (finish = resolve));
    const calls = ['slow-1', 'slow-2'].map((key) => cache.getOrLoad(key, () => value));
    return () => Promise.all([finish('slow'), ...calls]);
  };
  return { client, cache, fill };
}

test('loads past the limit are refused at once, share one error, and start nothing', async () => {
  const { client, cache, fill } = await openCache();
  const drain = fill();
  const loader = vi.fn(() => 'loaded');
  const calls = Array.from({ length: 5000 }, (_, i) => cache.getOrLoad(`k${i}`, loader));
  calls.push(cache.getOrLoadMany(['a', 'b'], loader));
  expect(client.node.loads.size).toBe(2);
  expect(client.node.session.pending).toBe(2);
  const errors = new Set(await Promise.all(calls.map((call) => call.catch((error) => error))));
  expect([...errors]).toMatchObject([{ code: 'OVERLOADED' }]);
  expect(client.stats().errors).toEqual({ OVERLOADED: 5001 });
  expect(loader).not.toHaveBeenCalled();

  await drain();
  expect(await cache.getOrLoad('k', loader)).toBe('loaded');
});

test('a loop that retries refused loads lets the event loop turn', async () => {
  const { cache, fill } = await openCache();
  const drain = fill();
  let turned = false;
  setImmediate(() => setImmediate(() => (turned = true)));
  const retry = () => cache.getOrLoad('k', () => 1);
  for (let tries = 0; !turned && tries < 100_000; tries++) await refused(retry(), 'OVERLOADED');
  expect(turned).toBe(true);
  await drain();
});

test('past the limit, near-cache hits and stale values are still returned', async () => {
  const { client, cache, fill } = await openCache();
  const loader = vi.fn(() => 'loaded');
  await cache.getOrLoad('gone', () => 'old', { staleIfError: true });
  await cache.delete('gone', { critical: true });
  await cache.set('near', 'cached');
  await until(async () => expect((await cache.getEntry('near')).source).toBe('near'));
  const drain = fill();

  expect(await cache.getOrLoad('near', loader)).toBe('cached');
  vi.spyOn(client.node.gate, 'mustWait').mockReturnValueOnce(true);
  expect(await cache.getOrLoad('near', loader)).toBe('cached');
  expect(await cache.getOrLoadEntry('gone', loader, { staleIfError: true })).toMatchObject({
    value: 'old',
    stale: true,
  });
  expect(loader).not.toHaveBeenCalled();
  await drain();
});
