import { decodeValue } from '@tiercache/transport/values';
import { beforeAll, beforeEach, expect, test } from 'vitest';
import { refusal, useDatabase } from './support.ts';

const { run, begin, isBlocked, open } = useDatabase();
const CACHES = {
  t: { table: 'users' },
  byName: { table: 'users', key: ['name'] },
  q: { query: 'SELECT sum(n) FROM users', dependsOn: ['users'] },
};
const CONFLICT = { code: 'CONFLICT' };
const contents = async () =>
  (await run(`SELECT concat_ws(' ', id, name, n) AS it FROM users ORDER BY id`)).map(({ it }) => it);

beforeAll(() =>
  run(`CREATE DOMAIN short AS varchar(5);
    CREATE TABLE users (id int PRIMARY KEY, name short NOT NULL UNIQUE, n int DEFAULT 9 CHECK (n >= 0))`),
);
beforeEach(() => run(`DELETE FROM users; INSERT INTO users VALUES (1, 'ann', 0)`));

test('a set upserts the named columns, and tells what became of the row', async () => {
  const { commit, load, isTrusted } = await open(CACHES);
  const { rewritten, version } = await commit({
    't/1': { n: 1 },
    't/2': { name: 'bob' },
    't/3': { id: 3, name: 'cy', n: 2 },
  });
  expect(await contents()).toEqual(['1 ann 1', '2 bob 9', '3 cy 2']);
  expect([...rewritten].map(([key, value]) => [key, decodeValue(value)])).toEqual([
    ['t/1', { id: 1, name: 'ann', n: 1 }],
    ['t/2', { id: 2, name: 'bob', n: 9 }],
  ]);
  expect(await isTrusted('t/2')).toBe(true);
  expect(await load('t/2', { critical: true })).toMatchObject({ version });
});

test.each([
  ['text', 'INVALID', /must be an object/],
  [[1], 'INVALID', /must be an object/],
  [{ nme: 'x' }, 'INVALID', /no column "nme"/],
  [{ id: 2 }, 'INVALID', /"id" is 2 in the row, but the key is "1"/],
  [{ n: {} }, 'INVALID', /"n", of type integer, cannot hold an object/],
  [{ n: -1 }, 'STORE_FAILED', /users_n_check/],
  [{ n: 1.5 }, 'STORE_FAILED', /invalid input syntax/],
  [{ name: 'too long' }, 'STORE_FAILED', /too long/],
  [{ name: 'bob' }, 'STORE_FAILED', /already exists/],
])('a set of %j is refused, and changes nothing', async (value, code, message) => {
  const { commit } = await open(CACHES);
  await expect(commit({ 't/1': value, 't/2': { name: 'bob' } })).rejects.toMatchObject(refusal(code, message));
  expect(await contents()).toEqual(['1 ann 0']);
});

test('generated columns, identities and deferred triggers round-trip', async () => {
  await run(`CREATE TABLE lines (id int PRIMARY KEY GENERATED ALWAYS AS IDENTITY, serial int GENERATED ALWAYS AS IDENTITY,
      n int, twice int GENERATED ALWAYS AS (2 * n) STORED, edits int DEFAULT 0);
    CREATE FUNCTION count_edit() RETURNS trigger LANGUAGE plpgsql AS
      'BEGIN UPDATE lines SET edits = edits + 1 WHERE id = NEW.id; RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER counted AFTER UPDATE OF n ON lines INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION count_edit()`);
  const { commit, get } = await open({ t: { table: 'lines' } });
  await commit({ 't/5': { n: 1 } });
  await commit({ 't/5': await get('t/5') });
  await commit({ 't/5': { ...(await get('t/5')), n: 2 } });
  const row = await get('t/5');
  expect(row).toEqual({ id: 5, serial: 1, n: 2, twice: 4, edits: 1 });
  await commit({ 't/5': undefined });
  expect(await get('t/5')).toBeUndefined();
  await commit({ 't/5': row });
  expect(await get('t/5', { critical: true })).toEqual(row);
});

test('a set that a trigger swallows fails', async () => {
  await run(`CREATE TABLE sink (id int PRIMARY KEY);
    CREATE FUNCTION swallow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
    CREATE TRIGGER swallowed BEFORE INSERT ON sink FOR EACH ROW EXECUTE FUNCTION swallow()`);
  const { commit } = await open({ t: { table: 'sink' } });
  await expect(commit({ 't/1': {} })).rejects.toMatchObject(refusal('STORE_FAILED', /did not keep/));
});

test('ifVersion does not overwrite a write in SQL that was never announced, and the retry succeeds', async () => {
  const { commit, load } = await open(CACHES);
  const { version } = await load('t/1');
  await run('UPDATE users SET n = 5; UPDATE users SET n = 0');
  await expect(commit({ 't/1': { n: 1 } }, { ifVersion: version })).rejects.toMatchObject(CONFLICT);
  await commit({ 't/1': { n: 1 } }, { ifVersion: (await load('t/1')).version });
  expect(await contents()).toEqual(['1 ann 1']);
});

test.each([
  ['an update', 'UPDATE users SET n = 5', 't/1', { n: 1 }, undefined, ['1 ann 5']],
  ['an insert', `INSERT INTO users VALUES (2, 'sql', 5)`, 't/2', { name: 'bob' }, 0, ['1 ann 0', '2 sql 5']],
  ['a replacement', `DELETE FROM users; INSERT INTO users VALUES (1, 'sql', 5)`, 't/1', undefined, 0, ['1 sql 5']],
])('a conditional write loses a race with %s', async (_, sql, key, value, expected, after) => {
  const { commit, load } = await open(CACHES);
  const ifVersion = expected ?? (await load(key)).version;
  const other = await begin(sql);
  const outcome = commit({ [key]: value }, { ifVersion }).catch((error) => error);
  await expect.poll(isBlocked).toBe(true).finally(other.commit);
  expect(await outcome).toMatchObject(CONFLICT);
  expect(await contents()).toEqual(after);
});

test('a plain set that loses the race to insert updates instead', async () => {
  const { commit } = await open(CACHES);
  const other = await begin(`INSERT INTO users VALUES (2, 'sql', 5)`);
  const outcome = commit({ 't/2': { name: 'bob' } });
  await expect.poll(isBlocked).toBe(true).finally(other.commit);
  await outcome;
  expect(await contents()).toEqual(['1 ann 0', '2 bob 5']);
});

test.each([['t/1'], ['q/a'], ['t/7']])('what a transaction read of %s is tested again', async (key) => {
  const { commit, load } = await open(CACHES);
  const checks = [{ key, version: (await load(key))?.version ?? 0 }];
  await commit({ 'byName/bob': { id: 2, n: 0 } }, { checks });
  await run(`UPDATE users SET n = 1; INSERT INTO users VALUES (7, 'sql')`);
  await expect(commit({ 'byName/cy': { id: 3 } }, { checks })).rejects.toMatchObject(CONFLICT);
  expect(await contents()).toEqual(['1 ann 1', '2 bob 1', '7 sql 9']);
});

test('a row that a transaction read stays locked until it commits', async () => {
  const { commit, load } = await open(CACHES);
  const checks = [{ key: 't/1', version: (await load('t/1')).version }];
  const beforeCommit = () => run('SELECT FROM users FOR NO KEY UPDATE NOWAIT');
  await expect(commit({}, { checks, beforeCommit })).rejects.toThrow(/could not obtain lock/);
});

test('a writer reads its write through the other caches of the table', async () => {
  const { commit, get } = await open(CACHES);
  const read = () => Promise.all(['byName/ann', 'byName/amy', 'q/a'].map((key) => get(key)));
  await read();
  await commit({ 't/1': { name: 'amy', n: 4 } });
  expect(await read()).toEqual([undefined, { id: 1, name: 'amy', n: 4 }, [{ sum: '4' }]]);
  await commit({ 't/1': undefined });
  expect(await read()).toEqual([undefined, undefined, [{ sum: null }]]);
});

test('removals, fills and queries never touch a row', async () => {
  const { commit, get, rows, announce } = await open(CACHES);
  await Promise.all([get('t/1'), get('t/2'), get('q/a')]);
  await commit({ 'q/a': undefined }, { removals: ['t/1'] });
  await commit({ 't/2': 'stand-in', 't/3': 'unchecked' }, { fill: true });
  expect([await get('t/2'), await get('t/3')]).toEqual(['stand-in', undefined]);
  expect([await rows.keys('t'), await rows.keys('q')]).toEqual([['t/2'], []]);
  await expect(commit({ 'q/a': [] })).rejects.toMatchObject(refusal('INVALID', /cannot be set/));
  expect(await contents()).toEqual(['1 ann 0']);
  announce(3, [{ id: '2', name: 'bob' }]);
  expect(await get('t/2')).toBeUndefined();
});

test('thousands of rows take a few statements, and need not fit in memory', async () => {
  const { commit, statements, get } = await open({ t: CACHES.t }, { maxBytes: 10_000 });
  await commit(Object.fromEntries(Array.from({ length: 3000 }, (_, i) => [`t/${i}`, { name: `u${i}` }])));
  expect(statements).toHaveLength(5);
  expect(await get('t/1')).toEqual({ id: 1, name: 'u1', n: 0 });
  expect(await contents()).toHaveLength(3000);
});
