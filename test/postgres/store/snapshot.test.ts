import { expect, test } from 'vitest';
import { sharedPostgres } from '../server.ts';
import { change, open, scratchFolder } from './support.ts';

test('a snapshot has every page as it was, with tags, and gives its connection back', async () => {
  const db = await sharedPostgres().createDatabase();
  const node = await open(db.url, { dataDir: scratchFolder(), caches: { disk: { store: 'embedded' } } });
  const keys = Array.from({ length: 250 }, (_, i) => `kv/${1000 + i}`);
  const tags = { group: 'é', dependsOn: ['disk'] };
  await node.commit({ changes: keys.map((key) => change(key, 'old', 1, { tags })) });

  const snapshot = await node.snapshot(['kv', 'disk']);
  await node.commit({
    changes: [...keys.slice(1), 'kv/2000'].map((key) => change(key, 'new', 2)),
    removals: [keys[0]],
  });
  const found = [];
  for await (const stored of snapshot.entries('kv')) found.push(stored);
  expect(found).toEqual(keys.map((key) => ({ key, tags, entry: { version: 1, kind: 'text', data: 'old' } })));

  const reading = () =>
    db.query(
      `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND query ~ 'expires_at, tags FROM' AND pid <> pg_backend_pid()`,
    );
  expect(await reading()).toHaveLength(1);
  await snapshot.close();
  await expect.poll(reading).toHaveLength(0);
});
