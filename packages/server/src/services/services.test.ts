import { MISSING } from '@tiercache/core';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { TestCluster, text } from '../test-cluster.ts';

let cluster;
let client;

beforeAll(async () => {
  const caches = new Map(['default', 'other'].map((name) => [name, { store: 'embedded' }]));
  const settings = { leaseMs: 60_000, heartbeatMs: 100, suspectAfterMs: 30_000, recovery: 'revalidate' };
  cluster = await TestCluster.prepare({ caches, settings, faults: false });
  await cluster.startAll();
  client = cluster.cache('client-1');
});
afterAll(() => cluster.dispose());

describe('the unary service', () => {
  test.each([
    { kind: 'text', data: Buffer.from('\ufeffgrüß 世界').toString('latin1') },
    { kind: 'text', data: '' },
    { kind: 'bytes', data: '\x00\xff' },
    { kind: 'bytes', data: '' },
    { kind: 'json', data: '{"a": [1]}' },
  ])('gives back $kind as it was written', async (value) => {
    const { version } = await client.write({ key: 'default/kinds', ...value }, { critical: true });
    expect((await cluster.cache('l1-1').read('default/kinds')).entry).toEqual({ ...value, version });
  });

  test('tells which tier answered, and the path to it', async () => {
    const whole = ['client-1', 'l2-1', 'l1-1', 'db'];
    expect((await cluster.cache('l2-1').write(text('path', 'v'))).path).toEqual(whole.slice(1));
    expect(await client.read('default/path')).toMatchObject({ source: 'l2', path: whole.slice(0, 2) });
    expect(await client.read('default/path')).toMatchObject({ source: 'near', path: ['client-1'] });
    expect(await client.read('default/path', { critical: true })).toMatchObject({ source: 'database', path: whole });
  });

  test('writes and deletes on a condition', async () => {
    const { version } = await client.write({ ...text('cas', 'a'), ifVersion: 0 });
    await expect(client.write({ ...text('cas', 'b'), ifVersion: 0 })).rejects.toMatchObject({ code: 'CONFLICT' });
    const remove = (ifVersion) => client.write({ key: 'default/cas', ...MISSING, ifVersion });
    await expect(remove(version + 1)).rejects.toMatchObject({ code: 'CONFLICT' });
    await remove(version);
    expect((await client.read('default/cas')).entry.kind).toBe('missing');
  });

  test('increments across the whole range of a counter', async () => {
    const add = (by) => client.increment({ kind: 'increment', key: 'default/count', by });
    expect(await add(0)).toEqual({ value: 0, version: expect.any(Number), path: ['client-1', 'l2-1', 'l1-1', 'db'] });
    expect((await add(-Number.MAX_SAFE_INTEGER)).value).toBe(-Number.MAX_SAFE_INTEGER);
    await expect(add(-1)).rejects.toMatchObject({ code: 'INVALID', message: expect.stringMatching(/must stay/) });
  });

  test('writes many under one version, and reads many in order', async () => {
    const { version } = await client.writeMany([text('m1', 'a'), text('m2', 'b')]);
    const reads = await client.readMany('default', ['m2', 'absent', 'm1']);
    expect(reads.map(({ entry }) => entry)).toMatchObject([{ data: 'b', version }, MISSING, { data: 'a', version }]);
  });

  test('carries the largest value, and refuses an answer past 32 MiB', async () => {
    await client.write({ key: 'other/big', kind: 'bytes', data: 'x'.repeat(8 * 2 ** 20) });
    expect((await client.read('other/big')).entry.data).toHaveLength(8 * 2 ** 20);
    await expect(client.readMany('other', Array(5).fill('big'))).rejects.toMatchObject({ code: 'TOO_LARGE' });
  });

  test.each([
    ['INVALID', /is not JSON/, () => client.write({ key: 'default/bad', kind: 'json', data: '{' })],
    ['INVALID', /needs one of text/, () => client.writeMany([{ key: 'default/bad', ...MISSING }])],
    ['INVALID', /min_version/, () => client.read('default/bad', { minVersion: 2 ** 60 })],
    ['INVALID', /db is the database/, () => cluster.cache('db').read('default/bad')],
    ['TOO_LARGE', /10,000/, () => client.readMany('default', Array(10_001).fill('k'))],
    ['UNKNOWN_CACHE', /nowhere/, () => client.read('nowhere/bad')],
  ])('refuses with %s: %s', async (code, message, call) => {
    await expect(call()).rejects.toMatchObject({ code, message: expect.stringMatching(message) });
  });
});

describe('the admin service', () => {
  test('tells of the node and of the whole cluster', async () => {
    const status = await cluster.admin('l2-1').status();
    expect(status).toMatchObject({ id: 'l2-1', serving: true, crashed: false, pid: process.pid });
    expect(status.route.map(({ id }) => id)).toEqual(['l1-1', 'db']);
    expect(status.children).toMatchObject([{ id: 'client-1', linked: true }]);
    expect(status.tables).toHaveProperty('copies');
    expect(status.cluster.nodes[2]).toEqual({
      id: 'l2-1',
      role: 'l2',
      address: cluster.address('l2-1'),
      parent: 'l1-1',
    });
  });

  test.each([
    ['db', 'stored'],
    ['l2-1', 'live'],
  ])('streams the entries of %s, all or some', async (id, state) => {
    const names = Array.from({ length: 2500 }, (_, i) => `i${i}`);
    const { version } = await client.writeMany(names.map((name) => ({ ...text(name, name), key: `other/${name}` })));
    await cluster.admin(id).catchUp();

    const all = await cluster.entries(id, { cache: 'other' });
    expect(all.flatMap(({ key }) => (key === 'big' ? [] : key)).sort()).toEqual(names.sort());
    expect(all[0].entry).toBeUndefined();
    expect(await cluster.entries(id, { cache: 'other', keys: ['never', 'i7'], values: true })).toEqual([
      {
        cache: 'other',
        key: 'i7',
        state,
        version,
        kind: 'text',
        size: 2,
        entry: { kind: 'text', data: 'i7', version },
      },
    ]);
    await expect(cluster.entries(id, { cache: 'nowhere' })).rejects.toMatchObject({ code: 'UNKNOWN_CACHE' });
  });

  test("keeps a client node's last 1,000 operations", async () => {
    for (let round = 0; round < 10; round++) await Promise.all(Array.from({ length: 100 }, () => client.sync()));
    const { version } = await client.write(text('listed', 'v'), { critical: true });
    await client.read('default/listed');
    await client.read('nowhere/listed').catch(() => {});

    const operations = await cluster.admin('client-1').operations();
    expect(operations).toHaveLength(1000);
    expect(operations.slice(-3)).toMatchObject([
      { type: 'crit-write', cache: 'default', key: 'listed', outcome: 'ok', version },
      { type: 'read', outcome: 'ok', version },
      { type: 'read', outcome: 'UNKNOWN_CACHE' },
    ]);
  });

  test('forbids faults unless the cluster file allows them', async () => {
    const admin = cluster.admin('l1-1');
    for (const call of [() => admin.crash(), () => admin.recover(), () => admin.delay(10)]) {
      await expect(call()).rejects.toMatchObject({
        code: 'FORBIDDEN',
        message: expect.stringContaining('faults: true'),
      });
    }
  });
});
