import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { OLDEST_PROTOCOL_VERSION, PROTOCOL_VERSION } from '@tiercache/core';
import { describe, expect, test } from 'vitest';
import { CHAIN, CliProcess, freshKeys, PATIENT, until, useCluster } from '../support/index.ts';
import { hello, RawConnection } from '../support/raw-link.ts';

const cluster = useCluster({
  nodes: { ...CHAIN, 'l1-2': {} },
  timings: PATIENT,
  modules: { 'source.js': new URL('../support/folder-store.js', import.meta.url) },
  file: {
    caches: {
      bank: {},
      totals: { store: 'memory', maxBytes: '4kb' },
      carts: { store: 'scattered' },
      prices: { store: 'module', path: './source.js' },
    },
  },
});

const cli = (args, options = {}) => cluster.cli([...args, '--timeout', '30s'], options);
const entriesIn = (backup) => backup.trim().split('\n').slice(1, -1).map(JSON.parse);

test('a dump taken during transactions has each one whole, and its reader can stall without stalling the cluster', async () => {
  const client = await cluster.connect('l2-1', { timeout: 30_000 });
  const bank = client.cache('bank');
  // Several responses lie between the two accounts, and more than a pipe can hold.
  for (let i = 0; i < 3; i++)
    await bank.setMany(Object.fromEntries(freshKeys(1000).map((key) => [`m${key}`, 'x'.repeat(400)])));
  await bank.setMany({ a: 1000, z: 0 });
  let transfers = 0;
  let going = true;
  const traffic = (async () => {
    for (; going; transfers++) {
      await client.transaction(async (tx) => {
        const [a, z] = await tx.cache('bank').getMany(['a', 'z']);
        await tx.cache('bank').setMany({ a: a - 1, z: z + 1 });
      });
      await client.cache('totals').set('z', transfers + 1, { dependsOn: ['bank'] });
    }
  })();

  await cluster.settle();
  const dump = new CliProcess(['dump', '--config', cluster.config, '--timeout', '30s']);
  await once(dump.child.stdout, 'data');
  dump.child.stdout.pause();
  const before = transfers;
  await until('transfers go on', () => transfers > before + 5);
  expect(dump.running).toBe(true);
  dump.child.stdout.resume();
  const { code, stdout, stderr } = await dump.exited;
  going = false;
  await traffic;
  await bank.clear();

  expect(code, stderr).toBe(0);
  const values = Object.fromEntries(entriesIn(stdout).map(({ cache, key, value }) => [`${cache}/${key}`, +value]));
  expect(values['bank/a'] + values['bank/z']).toBe(1000);
  expect(values['bank/z']).toBeLessThanOrEqual(before + 1);
  expect([undefined, values['bank/z']]).toContain(values['totals/z']);
});

test('a restore brings back values, TTLs and tags, leaves nothing stale, and refuses a damaged file', async () => {
  const client = await cluster.connect('l2-1');
  const [main, totals, carts] = ['default', 'totals', 'carts'].map((name) => client.cache(name));
  const values = { text: 'é\n', bytes: Buffer.of(0, 255), json: { a: [null] } };
  const carted = Object.fromEntries(Array.from({ length: 20 }, (_, i) => [`cart${i}`, i]));
  await main.setMany(values);
  await carts.setMany(carted);
  await carts.set('deleted', 1);
  await carts.delete('deleted');
  await main.set('member', 'old', { group: 'team', ttl: '1h' });
  await totals.set('size', 1, { group: 'sizes', dependsOn: ['team'] });
  // It comes before what it depends on, and in another store.
  await main.set('page', 'one member', { dependsOn: ['sizes'] });
  await main.set('price', 5, { group: 'priced', dependsOn: ['prices'] });
  await main.set('offer', 4, { dependsOn: ['priced'] });

  await cluster.settle();
  const path = join(cluster.dir, 'backup.jsonl');
  const dumped = await cli(['dump', '--output', path]);
  expect(dumped).toMatchObject({ code: 0, stdout: '', stderr: expect.stringContaining('Leaving out "prices"') });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  const backup = readFileSync(path, 'utf8');

  await Promise.all([main.clear(), totals.clear(), carts.clear()]);
  await main.set('text', 'new', { group: 'later' });
  await main.set('unrelated', 'stays');
  for (const group of ['team', 'sizes', 'later', 'other'])
    await client.cache('bank').set(group, 1, { dependsOn: [group] });

  writeFileSync(path, backup.replace('"cart7"', '"cart77"'));
  const line = backup.split('\n').findIndex((text) => text.includes('"cart7"')) + 1;
  expect(await cli(['restore', path])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(`line ${line}:`),
  });
  expect(await main.getMany(['text', 'json'], { critical: true })).toEqual(['new', undefined]);

  const restored = await cli(['restore', '-', '--json'], { input: gzipSync(backup) });
  expect(JSON.parse(restored.stdout)).toEqual({ entries: 28, restored: 26, expired: 0, outdated: 2 });
  expect(await main.getMany([...Object.keys(values), 'member', 'page', 'unrelated', 'price', 'offer'])).toEqual([
    ...Object.values(values),
    'old',
    'one member',
    'stays',
    undefined,
    undefined,
  ]);
  expect(await carts.getMany([...Object.keys(carted), 'deleted'])).toEqual([...Object.values(carted), undefined]);
  expect(await client.cache('bank').getMany(['team', 'sizes', 'later', 'other'])).toEqual([
    undefined,
    undefined,
    undefined,
    1,
  ]);
  const { expiresAt } = entriesIn(backup).find(({ key }) => key === 'member');
  const {
    value: [member],
  } = await cluster
    .node('db')
    .admin.inspect({ keys: ['member'] })
    .next();
  expect(member.expiresAt).toBeCloseTo(expiresAt, -4);

  await main.delete('member', { critical: true });
  expect([await totals.get('size'), await main.get('page')]).toEqual([undefined, undefined]);
});

describe('during an upgrade', () => {
  function greet(protocol) {
    const link = new RawConnection(cluster.node('l2-1').address).open();
    link.send({ hello: { ...hello('upgrading').hello, protocol } });
    return link;
  }

  test('a newer child is answered with our link protocol', async () => {
    expect(await greet(PROTOCOL_VERSION + 1).first('welcome')).toMatchObject({ protocol: PROTOCOL_VERSION });
  });

  test('a child of the oldest link protocol is answered in that protocol', async () => {
    const protocol = OLDEST_PROTOCOL_VERSION;
    expect(await greet(protocol).first('welcome')).toMatchObject({ protocol });
  });

  test('an even older child is refused, with the versions named', async () => {
    const link = greet(OLDEST_PROTOCOL_VERSION - 1);
    expect(await link.first('welcome')).toBeUndefined();
    expect(link.closeReason).toContain(
      `link protocol ${OLDEST_PROTOCOL_VERSION - 1} is not spoken here, only ${OLDEST_PROTOCOL_VERSION} to ${PROTOCOL_VERSION}`,
    );
  });
});

// This test is last, because with these timings the crashed L1 would take minutes to rejoin.
test('a dump that fails leaves the old file as it was', async () => {
  const path = join(cluster.dir, 'kept.jsonl');
  writeFileSync(path, 'old');
  await cluster.node('l1-2').admin.crash();
  const failed = await cli(['dump', '--output', path]);
  expect(failed).toMatchObject({ code: 4, stderr: expect.stringContaining('have not settled') });
  expect(readFileSync(path, 'utf8')).toBe('old');
  expect(readdirSync(cluster.dir).filter((name) => name.startsWith('kept'))).toEqual(['kept.jsonl']);
});
