import { describe, expect, test } from 'vitest';
import {
  BRISK,
  CHAIN,
  eventually,
  FORK,
  freshKey,
  freshKeys,
  PATIENT,
  prepareCluster,
  startCluster,
  until,
  useCluster,
} from '../support/index.ts';

describe('after a restart', () => {
  const cluster = useCluster({ nodes: { ...CHAIN, 'l2-2': { parent: 'l1-1' } } });

  test("an L1 warms itself with its children's keys, and corrects the copy that it failed to update (R8)", async () => {
    const [changed, same, sibling] = freshKeys(3);
    const [l1, l2] = [cluster.node('l1-1'), cluster.node('l2-1')];
    for (const key of [changed, same]) await l2.set(key, 'old');
    await cluster.node('l2-2').set(sibling, 'old');

    await l1.admin.crash({ on: 'update' });
    await cluster.node('l2-2').set(changed, 'new');
    await l1.restart();

    // Looking at a copy is not a read, so only revalidation can have put these here.
    await eventually(async () => {
      expect(await l1.copy(changed)).toMatchObject({ state: 'live', value: 'new' });
      expect(await l1.copy(same)).toMatchObject({ state: 'live', value: 'old' });
      expect(await l1.copy(sibling)).toMatchObject({ state: 'live', value: 'old' });
      expect(await l2.copy(changed)).toMatchObject({ state: 'live', value: 'new' });
      expect(await l2.copy(same)).toMatchObject({ state: 'live', value: 'old' });
    });
  });

  test('an L1 warms itself from the children that are left, when one has crashed too', async () => {
    const [kept, lost] = freshKeys(2);
    const l1 = cluster.node('l1-1');
    await cluster.node('l2-1').set(kept, 'kept');
    await cluster.node('l2-2').set(lost, 'lost');

    await l1.admin.crash();
    await cluster.node('l2-2').admin.crash();
    await l1.admin.recover();

    await eventually(async () => expect(await l1.copy(kept)).toMatchObject({ state: 'live', value: 'kept' }));
    expect(await l1.copy(lost)).toBeUndefined();
  });

  test('the database has every write that it acknowledged, and reuses no version (G1, R1)', async () => {
    const cache = await cluster.cache('l2-1');
    const acknowledged = new Map();
    let writing = true;
    const writers = Array.from({ length: 16 }, async () => {
      while (writing) {
        const key = freshKey();
        acknowledged.set(key, (await cache.set(key, `of ${key}`, { timeout: 30_000 })).version);
      }
    });

    await until('some writes are acknowledged', () => acknowledged.size > 200);
    await cluster.node('db').kill();
    writing = false;
    await cluster.node('db').start();
    await Promise.all(writers);

    const stored = await Promise.all([...acknowledged.keys()].map((key) => cache.getEntry(key, { critical: true })));
    expect(stored).toMatchObject([...acknowledged].map(([key, version]) => ({ value: `of ${key}`, version })));
    expect((await cache.set(freshKey(), 'next')).version).toBeGreaterThan(Math.max(...acknowledged.values()));
  });

  test('the database answers the retry of a write that it committed before it died (R11)', async () => {
    const key = freshKey();
    const proxy = await cluster.proxyTo('l2-1');
    const client = await cluster.connect([proxy]);
    await client.sync();

    proxy.hold('down');
    const write = client.cache('default').set(key, 'once', { ifVersion: 0, timeout: 30_000 });
    const { version } = await until('the write is stored', () => cluster.node('db').copy(key));
    proxy.cut();
    await cluster.node('db').restart();
    proxy.restore();

    expect(await write).toEqual({ version });
  });
});

test('a restarted database commits no CritWrite while a lease that it granted before may run (R10)', async () => {
  // The lease and the suspicion outlast the restart, so the holder would still serve its copy.
  const cluster = await startCluster({ nodes: CHAIN, timings: { ...BRISK, lease: 4000, suspectAfter: 4000 } });
  const proxy = await cluster.proxyTo('l2-1');
  const holder = await cluster.cache([proxy]);
  await holder.set('key', 'old');

  proxy.hold();
  await cluster.node('db').restart();
  await cluster.node('l1-1').set('key', 'new', { critical: true });

  await expect(holder.get('key', { timeout: 200 })).rejects.toMatchObject({ code: 'UNAVAILABLE' });
});

test('with `recovery: flush`, everything below a crashed L1 drops its copies (R8)', async () => {
  const cluster = await startCluster({ nodes: CHAIN, file: { recovery: 'flush' } });
  const cache = await cluster.cache('l2-1');
  await cache.set('key', 'value');
  expect(await cluster.node('l2-1').copy('key')).toMatchObject({ state: 'live' });

  await cluster.node('l1-1').admin.crash();
  await eventually(() => cluster.node('l2-1').expectServingUnder('db'));
  await cluster.heal();

  expect(await cluster.node('l2-1').copy('key')).toBeUndefined();
  expect(await cache.getEntry('key')).toMatchObject({ value: 'value', source: 'database' });
});

test.each(
  [
    ['client-1', 'l2-1', 'l1-1', 'db'],
    ['l2-1', 'db', 'client-1', 'l1-1'],
  ].map((order) => [order]),
)('nodes started in the order %j wait for their parents, and form the tree', async (order) => {
  const cluster = await prepareCluster({ nodes: { ...CHAIN, 'client-1': { parent: 'l2-1' } } });
  await cluster.node(order[0]).start();
  expect((await cluster.node(order[0]).status()).serving).toBe(false);
  for (const id of order.slice(1)) await cluster.node(id).start();
  await cluster.heal();

  const { path } = await cluster.node('client-1').set('key', 'value', { critical: true });
  expect(path).toEqual(['client-1', 'l2-1', 'l1-1', 'db']);
});

test('SIGTERM of each role, and closing a client, is a goodbye that delays no writer (R7)', async () => {
  // A writer that had to wait for a lease to expire would time out long before it did.
  const cluster = await startCluster({ nodes: { ...FORK, 'client-1': { parent: 'l2-1' } }, timings: PATIENT });
  const client = await cluster.connect(['l2-1', 'l2-2']);
  const reader = client.cache('default');
  const writer = cluster.node('l2-2');
  await writer.set('key', 'start', { critical: true });
  expect([await reader.get('key'), await cluster.node('client-1').get('key')]).toEqual(['start', 'start']);

  for (const id of ['client-1', 'db', 'l1-1', 'l2-1']) {
    expect(await cluster.node(id).terminate(), id).toMatchObject({ code: 0 });
    if (id === 'db') await cluster.node(id).start();
    await writer.set('key', `after ${id}`, { critical: true });
    expect(await reader.get('key')).toBe(`after ${id}`);
  }

  await client.close();
  await writer.set('key', 'after the client', { critical: true });
  expect(await writer.measure('holdersOutwaited')).toBe(0);
});

test('a node that stalls as it says goodbye still says it, so its parent stops without waiting for the lease to expire (R7)', async () => {
  const cluster = await prepareCluster({ nodes: { db: {}, 'l1-1': {} }, timings: PATIENT });
  const [db, l1] = [cluster.node('db'), cluster.node('l1-1')];
  await db.start();
  await l1.start({ NODE_OPTIONS: `--import=${new URL('../support/stall-on-sigterm.js', import.meta.url)}` });
  await cluster.heal();

  expect(await l1.terminate()).toMatchObject({ code: 0 });
  await eventually(async () => expect((await db.status()).children).toEqual([]));
  expect(await db.terminate()).toMatchObject({ code: 0 });
});
