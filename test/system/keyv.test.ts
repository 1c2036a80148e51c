import keyvTestSuite from '@keyv/test-suite';
import Keyv from 'keyv';
import * as vitest from 'vitest';
import { KeyvTiercache } from '../../packages/client/src/keyv.ts';
import { CHAIN, eventually, PATIENT, reservePort, useCluster } from '../support/index.ts';

const { afterAll, describe, expect, onTestFinished, test } = vitest;

const cluster = useCluster({ nodes: CHAIN, timings: PATIENT, file: { caches: { other: { store: 'memory' } } } });
const endpoints = () => [cluster.node('l2-1').address];

function open(namespace, storeOptions = {}, keyvOptions = {}) {
  const store = new KeyvTiercache({ endpoints: endpoints(), ...storeOptions });
  onTestFinished(() => store.disconnect());
  return new Keyv({ store, namespace, throwOnErrors: true, ...keyvOptions });
}

describe('@keyv/test-suite', () => {
  const stores = [];
  afterAll(() => Promise.all(stores.map((store) => store.disconnect())));
  keyvTestSuite(vitest, Keyv, () => {
    const store = new KeyvTiercache({ endpoints: endpoints() });
    stores.push(store);
    return store;
  });
});

test('clear spares other namespaces, the same namespace in another cache, and data written without Keyv', async () => {
  const cache = await cluster.cache('l2-1');
  // A namespace that bears the cache's name must not be taken for the cache's group.
  const [mine, neighbour, elsewhere] = [open('default'), open('neighbour'), open('default', { cache: 'other' })];
  await cache.set('default:foreign', 'kept');
  for (const keyv of [mine, neighbour, elsewhere]) await keyv.set('a', 1);
  await mine.set('b', 2);
  expect(await mine.get(['a', 'b'])).toEqual([1, 2]);

  await open('default').clear();

  expect(await mine.hasMany(['a', 'b'])).toEqual([false, false]);
  expect([await neighbour.get('a'), await elsewhere.get('a')]).toEqual([1, 1]);
  expect(await cache.get('default:foreign')).toBe('kept');
});

test('a namespace of more keys than one write may hold is set and cleared', async () => {
  const keyv = open('large');
  const keys = Array.from({ length: 10_050 }, (_, index) => `k${index}`);
  expect(await keyv.setMany(keys.map((key) => ({ key, value: 1 })))).toEqual(keys.map(() => true));
  await keyv.clear();
  expect((await keyv.get(keys)).filter((value) => value !== undefined)).toEqual([]);
});

test('namespaces stay apart when Keyv adds no prefix', async () => {
  const [left, right] = ['left', 'right'].map((namespace) => open(namespace, {}, { useKeyPrefix: false }));
  await left.set('k', 'left');
  await right.set('k', 'right');
  expect([await left.get('k'), await right.get('k')]).toEqual(['left', 'right']);
});

test('the cluster itself expires each entry at its own ttl', async () => {
  const keyv = open('lives');
  await keyv.setMany([
    { key: 'brief', value: 1, ttl: 50.5 },
    { key: 'long', value: 2, ttl: 600_000 },
    { key: 'endless', value: 3, ttl: 0 },
  ]);
  await eventually(async () => expect(await keyv.hasMany(['brief', 'long', 'endless'])).toEqual([false, true, true]));
});

test('of many that delete one value, one is told that it did', async () => {
  const rivals = Array.from({ length: 4 }, () => open('race'));
  await rivals[0].set('k', 1);
  await Promise.all(rivals.map((keyv) => keyv.get('k')));
  const answers = await Promise.all(rivals.map((keyv) => keyv.delete('k')));
  expect(answers.filter(Boolean)).toHaveLength(1);
});

test('disconnect ends the store, and leaves a shared client open', async () => {
  const client = await cluster.connect('l2-1');
  const store = new KeyvTiercache(client);
  await store.set('shared', 'value');
  await store.disconnect();
  await expect(store.get('shared')).rejects.toMatchObject({ code: 'CLOSED' });
  expect(await client.cache().get('shared')).toBe('value');
  expect(() => new KeyvTiercache({ client, endpoints: endpoints() })).toThrow('no option "endpoints"');
});

test('with no cluster, a get is a miss and an error event', async () => {
  const { address, release } = await reservePort();
  onTestFinished(release);
  const keyv = open('down', { endpoints: [address], timeout: 100 }, { throwOnErrors: false });
  const errors = [];
  keyv.on('error', (error) => errors.push(error.code));
  expect(await keyv.get('k')).toBeUndefined();
  expect(errors).toEqual(['UNAVAILABLE']);
});
