import { DEFAULT_BOUNDS } from '@tiercache/core';
import { expect, onTestFinished, test, vi } from 'vitest';
import { refused, startTree, until } from '../test/tree.ts';
import { connect } from './index.ts';

async function open(options) {
  const client = await connect(options);
  onTestFinished(() => client.close());
  return client;
}

/** Returns a cache whose client has no link and a full queue. */
async function fullCache() {
  const tree = await startTree();
  const client = await open({ endpoints: tree.endpoints });
  tree.stop();
  await until(() => expect(client.stats().endpoint).toBeUndefined());
  // Filling a queue of the default size would take seconds.
  client.node.cacheNode.context.bounds = { ...DEFAULT_BOUNDS, requests: 1 };
  const cache = client.cache();
  cache.set('waiting', 1).catch(() => {});
  return { client, cache };
}

test('calls past the limit share one error, and each has its own promise', async () => {
  const { client, cache } = await fullCache();
  const calls = Array.from({ length: 5000 }, (_, i) => cache.set(`k${i}`, i));
  expect(client.node.gate.waiting).toBeLessThanOrEqual(1);
  expect(new Set(calls).size).toBe(5000);
  const errors = new Set(await Promise.all(calls.map((call) => call.catch((error) => error))));
  expect([...errors]).toMatchObject([{ code: 'OVERLOADED' }]);
  expect(client.stats().errors).toEqual({ OVERLOADED: 5000 });
});

test('a loop that retries refused calls lets the event loop turn', async () => {
  const { cache } = await fullCache();
  let turned = false;
  setImmediate(() => setImmediate(() => (turned = true)));
  for (let tries = 0; !turned && tries < 100_000; tries++) await refused(cache.set('k', 1), 'OVERLOADED');
  expect(turned).toBe(true);
});

test('an unfinished transaction blocks only its own client, and only until it lapses', async () => {
  const tree = await startTree(undefined, { ...DEFAULT_BOUNDS, receipts: 40 });
  onTestFinished(tree.stop);
  const [client, other] = [await open({ endpoints: tree.endpoints }), await open({ endpoints: tree.endpoints })];
  const tx = client.begin({ timeout: 60_000 });
  await tx.cache().set('abandoned', 1);
  await tx.prepare();
  for (let i = 0; i < 10; i++) await client.cache().set('k', i);
  await refused(client.cache().set('k', 10), 'OVERLOADED', 'receipts for this client');
  for (let i = 0; i < 50; i++) await other.cache().set('other', i);

  const { host } = client.node;
  const now = host.now;
  vi.spyOn(host, 'now').mockImplementation(() => now() + 62_000);
  await until(() => client.cache().set('k', 10));
  for (let i = 0; i < 50; i++) await client.cache().set('k', i);
  await refused(tx.commit(), 'ABORTED', 'took too long to commit');
  expect(await other.cache().get('abandoned', { critical: true })).toBeUndefined();
});

test('a client ticks often enough for a short heartbeat', async () => {
  const tree = await startTree({ leaseMs: 60_000, heartbeatMs: 20, suspectAfterMs: 30_000 });
  onTestFinished(tree.stop);
  const client = await open({ endpoints: tree.endpoints });
  await until(() => expect(client.node.tickMs).toBe(5));
});
