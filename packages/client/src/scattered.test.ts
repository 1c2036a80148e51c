import {
  CacheNode,
  Database,
  EMBEDDED,
  EMPTY_METADATA,
  Gateway,
  routeByRing,
  ScatteredNode,
  TICK_MS,
} from '@tiercache/core';
import { addLinkService, createServer, dial, encodeValue, listen, systemHost } from '@tiercache/transport';
import { addPeerService, openPeerConnection } from '@tiercache/transport/peers';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { memoryStorage, refused, slowLoader, until } from '../test/tree.ts';
import { connect } from './index.ts';
import { find, pathTo, put } from './internal.ts';
import { KeyvTiercache } from './keyv.ts';

const settings = { leaseMs: 60_000, heartbeatMs: 100, suspectAfterMs: 30_000, recovery: 'revalidate' };
const capacity = { maxBytes: 2 ** 26 };
const caches = new Map([['carts', {}]]);
const stops = [];
let client;
let carts;

/** A member must know its address, so the node is made once its server listens. */
async function start(make) {
  const server = createServer();
  const address = `127.0.0.1:${await listen(server, '127.0.0.1:0')}`;
  const node = make(address);
  addLinkService(server, (link) => node.accept(link));
  addPeerService(server, (link) => node.router.scattered.accept(link));
  const ticker = setInterval(() => node.tick(), TICK_MS);
  stops.push(
    () => clearInterval(ticker),
    () => server.forceShutdown(),
  );
  await until(() => expect(node.serving).toBe(true));
  return { node, address };
}

function l1(id, parents) {
  const peers = { dialPeer: (to, handler) => openPeerConnection(to, handler).link, soon: queueMicrotask };
  const scattered = (context, upstream) =>
    new ScatteredNode(context, upstream, { incarnation: id, caches, ...capacity }, peers);
  const options = { id, role: 'l1', parents, capacity, settings };
  return start(
    (address) =>
      new CacheNode(
        { ...options, routing: { scattered, member: { address, weight: 1, incarnation: id } } },
        systemHost(),
      ),
  );
}

beforeAll(async () => {
  const own = { id: 'db', caches: new Map([['default', EMBEDDED]]), scattered: ['carts'], wallClockMs: Date.now() };
  const recovered = { metadata: EMPTY_METADATA, receipts: [], tagged: [] };
  const db = await start(() => new Database({ ...own, settings }, systemHost(), memoryStorage(), recovered));
  const parents = [db.address];
  const l1s = (await Promise.all([l1('l1-1', parents), l1('l1-2', parents)])).map(({ address }) => address);
  await until(() => expect(db.node.status().settled).toBe(true));
  const scattered = (context) => new Gateway(context, dial, l1s, new Set(caches.keys()));
  const options = { id: 'l2', role: 'l2', parents, capacity, settings, routing: { upstream: routeByRing, scattered } };
  const l2 = await start(() => new CacheNode(options, systemHost()));
  client = await connect({ endpoints: [l2.address] });
  carts = client.cache('carts');
});

afterAll(async () => {
  await client?.close();
  for (const stop of stops) stop();
});

test('a path on a ring names the L1 that owns the key', async () => {
  const owners = new Set();
  await until(async () => {
    const key = crypto.randomUUID();
    const written = await put(client.cache(), key, encodeValue(1));
    const { source, via } = await find(client.cache(), key, { critical: true });
    expect(pathTo(client, 'database', written.via).slice(1)).toEqual(['l2', via, 'db']);
    expect(pathTo(client, source, via).slice(1)).toEqual(['l2', via, 'db']);
    expect([...owners.add(via)].sort()).toEqual(['l1-1', 'l1-2']);
  });
});

test('callers share one load of a scattered key, and a failed load leaves nothing behind', async () => {
  await expect(carts.getOrLoad('loaded', () => Promise.reject(new Error('no')))).rejects.toThrow('no');
  const { loader, runs, run } = slowLoader();
  const both = Promise.all([carts.getOrLoad('loaded', loader), carts.getOrLoad('loaded', loader)]);
  (await run(0)).resolve('v');
  expect(await both).toEqual(['v', 'v']);
  expect(runs).toHaveLength(1);
  expect(await carts.getEntry('loaded')).toMatchObject({ value: 'v', source: 'l1' });
  expect(await carts.getOrLoadMany(['loaded', 'more'], (keys) => keys)).toEqual(['v', 'more']);
});

test('a load yields to a write or a delete that came while it ran', async () => {
  const { loader, run } = slowLoader();
  const loads = [carts.getOrLoad('written', loader), carts.getOrLoad('deleted', loader)];
  const runs = [await run(0), await run(1)];
  await carts.set('written', 'new');
  await carts.delete('deleted');
  for (const { resolve } of runs) resolve('old');
  expect(await Promise.all(loads)).toEqual(['new', 'old']);
  expect(await carts.getMany(['written', 'deleted'])).toEqual(['new', undefined]);
});

test('a watch follows a scattered key, and flags each change as a gap', async () => {
  const watch = carts.watch('watched');
  expect((await watch.next()).value).toMatchObject({ value: undefined, gap: false });
  const { version } = await carts.set('watched', 1);
  expect((await watch.next()).value).toEqual({ value: 1, version, gap: true });
  await carts.delete('watched');
  expect((await watch.next()).value).toMatchObject({ value: undefined, gap: true });
  await watch.return();
});

test('increment is refused with the reason', async () => {
  await refused(carts.increment('count'), 'INVALID', 'does not offer increment, because the failure of two L1s');
  expect(await carts.has('count')).toBe(false);
});

test('transactions and groups are refused by name, and write nothing', async () => {
  const inTransaction = client.transaction((tx) => tx.cache('carts').set('refused', 1));
  await refused(inTransaction, 'INVALID', 'does not offer transactions');
  await refused(carts.set('refused', 1, { group: 'g' }), 'INVALID', 'group or dependsOn');
  await refused(
    carts.getOrLoad('refused', () => 1, { dependsOn: ['g'] }),
    'INVALID',
    'group or dependsOn',
  );
  await refused(
    carts.getOrLoad('refused', () => 1, { group: 'g' }),
    'INVALID',
    'group or dependsOn',
  );
  expect(await carts.has('refused')).toBe(false);
});

test('Keyv works on a scattered cache, but for clear, which says so', async () => {
  const open = (cache) => Object.assign(new KeyvTiercache({ client, cache }), { namespace: 'n' });
  const store = open('carts');
  await store.setMany(['a', 'b'].map((key) => ({ key, value: key })));
  await store.set('c', 'c', 60_000);
  expect(await store.delete('a')).toBe(true);
  await refused(open('carts').clear(), 'INVALID', 'cannot clear one namespace');
  expect(await store.getMany(['a', 'b', 'c'])).toEqual([undefined, 'b', 'c']);

  const plain = open('default');
  await plain.set('a', 1);
  await plain.clear();
  expect(await plain.has('a')).toBe(false);
});
