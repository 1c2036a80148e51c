import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../postgres/server.ts';
import type { Cluster } from '../support/cluster.ts';
import { CHAIN, startCluster } from '../support/index.ts';
import { BUILDS, type Build, connectWith, runWith, startOldCluster, upgrade } from './builds.ts';

const CACHES = ['default', 'views'];
const DEPENDENTS = Array.from({ length: 6000 }, (_, index) => `dependent-${index}`);
const PLAIN = {
  text: 'é\n',
  empty: '',
  bytes: Buffer.of(0, 255),
  json: { a: [null] },
  large: randomBytes(300_000).toString('hex'),
  [`long-${'k'.repeat(900)}`]: 'a long key',
  'ключ/🔑': 'a key beyond ASCII',
};
const TAGGED = ['member', 'view', 'view-of-view', 'view-of-cache'];
const ENTRY_COUNT = Object.keys(PLAIN).length + TAGGED.length + DEPENDENTS.length + 1;

const specWith = (store: object) => ({ nodes: CHAIN, file: { caches: { default: store, views: store } } });

/** Writes every kind of entry with the release's library, and returns the highest version that was given out. */
async function fill(cluster: Cluster): Promise<number> {
  const client = await connectWith('old', cluster, 'l2-1');
  const [main, views] = CACHES.map((name) => client.cache(name));
  await main.setMany(PLAIN);
  await main.set('expiring', 1, { ttl: '1h' });
  await main.set('member', 1, { group: 'team', ttl: '2h' });
  await main.set('deleted', 1);
  const { version } = await main.delete('deleted');
  await views.set('view', 1, { dependsOn: ['team', 'other'], group: 'summaries' });
  await views.set('view-of-view', 1, { dependsOn: ['summaries'] });
  await views.set('view-of-cache', 1, { dependsOn: ['default'] });
  let highest = version;
  for (let from = 0; from < DEPENDENTS.length; from += 1000) {
    const entries = new Map(DEPENDENTS.slice(from, from + 1000).map((key) => [key, key]));
    highest = (await views.setMany(entries, { dependsOn: ['many'] })).version;
  }
  await client.close();
  return highest;
}

const backupOf = (cluster: Cluster) => join(cluster.dir, 'backup.jsonl');

/** Takes a backup, and returns its entries in a fixed order. They have values, expiries and tags, but no versions. */
async function dump(build: Build, cluster: Cluster): Promise<string[]> {
  await runWith(build, cluster, ['dump', '--config', cluster.config, '--output', backupOf(cluster)]);
  const entries = readFileSync(backupOf(cluster), 'utf8').trim().split('\n').slice(1, -1);
  expect(entries).toHaveLength(ENTRY_COUNT);
  return entries.sort();
}

async function storedVersions(cluster: Cluster): Promise<string[]> {
  const found: string[] = [];
  for await (const entries of cluster.node('db').admin.inspect()) {
    found.push(...entries.map(({ cache, key, version }) => `${cache}/${key} at ${version}`));
  }
  expect(found).toHaveLength(ENTRY_COUNT);
  return found.sort();
}

/** Shows that the new build acts on the tags that the release stored, and removes nothing else. */
async function expectTagsToWork(cluster: Cluster): Promise<void> {
  const client = await connectWith('new', cluster, 'l2-1');
  const [main, views] = CACHES.map((name) => client.cache(name));
  await client.invalidate('many');
  expect((await views.getMany(DEPENDENTS)).filter(Boolean)).toEqual([]);
  expect(await views.getMany(TAGGED.slice(1))).toEqual([1, 1, 1]);
  // The write names no group, so only the entry's stored group can lead to `view`.
  await main.delete('member', { critical: true });
  expect(await views.getMany(TAGGED.slice(1))).toEqual([undefined, undefined, undefined]);
  expect(await main.getMany(Object.keys(PLAIN))).toEqual(Object.values(PLAIN));
}

async function expectToOpenWhole(cluster: Cluster, signal: 'SIGTERM' | 'SIGKILL'): Promise<void> {
  const highest = await fill(cluster);
  const entries = await dump('old', cluster);
  const oldVersions = await storedVersions(cluster);

  await upgrade(cluster, 'db', signal);
  expect(await dump('new', cluster)).toEqual(entries);
  // The second start opens what the first one left.
  await cluster.node('db').restart();
  await cluster.heal();
  expect(await storedVersions(cluster)).toEqual(oldVersions);
  await expectTagsToWork(cluster);
  const cache = (await connectWith('new', cluster, 'l2-1')).cache();
  expect((await cache.set('deleted', 2, { ifVersion: 0 })).version).toBeGreaterThan(highest);
}

test('a data folder that the release wrote opens whole, even after a crash', async () => {
  await expectToOpenWhole(await startOldCluster(specWith({ store: 'embedded' })), 'SIGKILL');
});

test('a Postgres schema that the release created opens whole', async () => {
  const postgres = await startPostgres();
  onTestFinished(() => postgres.stop());
  const { url } = await postgres.createDatabase();
  await expectToOpenWhole(await startOldCluster(specWith({ store: 'postgres', url })), 'SIGTERM');
});

test('a backup that the release wrote is restored whole', async () => {
  const source = await startOldCluster(specWith({ store: 'embedded' }));
  await fill(source);
  const entries = await dump('old', source);

  const target = await startCluster(specWith({ store: 'embedded' }));
  const startedAt = performance.now();
  await runWith('new', target, ['restore', backupOf(source), '--config', target.config]);
  const tookMs = performance.now() - startedAt;

  // A restore sends each entry's remaining time to live, so an expiry moves by the time that its write is under way.
  const [before, after] = [entries, await dump('new', target)].map((lines) => lines.map((line) => JSON.parse(line)));
  const contents = ({ expiresAt, check, ...rest }) => ({ ...rest, expires: expiresAt !== undefined });
  expect(after.map(contents)).toEqual(before.map(contents));
  for (const [index, { expiresAt }] of before.entries()) {
    if (expiresAt !== undefined) expect(Math.abs(after[index].expiresAt - expiresAt)).toBeLessThan(tookMs);
  }
  await expectTagsToWork(target);
});

test('the release refuses a migrated data folder, and does it no harm', async () => {
  const cluster = await startOldCluster({ nodes: CHAIN });
  await cluster.node('l2-1').set('key', 'value');
  await upgrade(cluster, 'db');
  await cluster.node('db').terminate();

  const { code, stderr } = await cluster.cli(['node', '--config', cluster.config, '--id', 'db'], {
    program: BUILDS.old.cli,
  });
  expect(stderr).toMatch(/format 2/);
  expect(code).toBeGreaterThan(0);
  await cluster.heal();
  expect(await cluster.node('l2-1').get('key', { critical: true })).toBe('value');
});
