import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, expect, test, vi } from 'vitest';
import { formatCluster, loadCluster } from './index.ts';

const folder = mkdtempSync(join(tmpdir(), 'tiercache-access-'));
afterAll(() => rmSync(folder, { recursive: true }));
afterEach(() => vi.unstubAllEnvs());

function load(text, overrides) {
  writeFileSync(join(folder, 'cluster.yaml'), text);
  return loadCluster(join(folder, 'cluster.yaml'), overrides);
}

const SECRET = 'hunter2hunter2hunter2';
const withToken = (line) => `tokens:\n  cluster: { token: ${'n'.repeat(16)}, roles: [node] }\n  ${line}\n`;

test('the new keys survive formatting, and a token stays a reference', async () => {
  vi.stubEnv('APP_TOKEN', SECRET);
  const cluster = await load(`
insecure: true
tls: { cert: all.pem, key: all.key, ca: ca.pem, mutual: true }
tokens:
  cluster: { token: "\${UNSET_TOKEN}", roles: [node] }
  app: { token: "\${APP_TOKEN}", roles: [read, write], caches: [default] }
nodes:
  db: { metrics: "127.0.0.1:7411", tls: { cert: db.pem, key: db.key } }
  l1-1: {}
  console: { hosts: [Cache.Example] }
`);
  expect(cluster.tls).toMatchObject({ ca: join(folder, 'ca.pem'), mutual: true });
  expect(cluster.console).toMatchObject({ id: 'console', address: '127.0.0.1:7400', hosts: ['cache.example'] });
  expect([...cluster.nodes.values()]).toMatchObject([
    { tls: { key: join(folder, 'db.key') } },
    { address: '127.0.0.1:7412' },
  ]);
  const text = formatCluster(cluster);
  expect(text).not.toContain(SECRET);
  expect(await load(text)).toEqual(cluster);
});

test('a generated tree has a console and metrics, on ports that no node has', async () => {
  expect((await load('')).nodes.get('l2-1').metrics).toBe('127.0.0.1:7471');
  const { nodes, console } = await load('tree: { clients: 200 }');
  const addresses = [console.address, ...[...nodes.values()].flatMap(({ address, metrics }) => [address, metrics])];
  expect(new Set(addresses).size).toBe(2 * nodes.size + 1);
});

test('a listed tree has a console only if it is asked for', async () => {
  const text = 'nodes: { console: { role: database, address: "127.0.0.1:7400" } }';
  expect((await load(text)).console).toBeUndefined();
  expect((await load(text, { console: true })).console).toMatchObject({ id: 'console-2', address: '127.0.0.1:7401' });
});

test.each([
  ['tokens:', 'tokens has none with the role node'],
  [`tokens: ${SECRET}`, 'tokens must be a mapping'],
  [`token:${SECRET}: 1`, 'is a space missing'],
  [`token: ${SECRET}`, 'it belongs in a named token'],
  [withToken(`app: ${SECRET}`), ':3: tokens.app must be a mapping'],
  [withToken(`${SECRET}: { roles: [read] }`), ':3: tokens.<name> needs "token"'],
  [withToken(`app: { token:${SECRET}, roles: [read] }`), 'is a space missing'],
  [withToken(`app: { token: a,${SECRET}, roles: [read] }`), 'unknown key in tokens.app'],
  [withToken(`app: { token: *${SECRET}, roles: [read] }`), 'no anchor of that name'],
  [withToken(`app: { token: !${SECRET} , roles: [read] }`), 'put a token in quotes'],
  [withToken(`app: { token: "\${${SECRET}", roles: [read] }`), 'names no variable'],
  [withToken('app: { token: "", roles: [read] }'), 'tokens.app.token is empty'],
  [withToken('app: { token: hunter2, roles: [read] }'), 'at least 16 characters'],
  [withToken('app: { token: $THE_APPLICATION_TOKEN, roles: [read] }'), 'without its braces'],
  [withToken(`app: { token: ${SECRET} x, roles: [read] }`), 'printable ASCII'],
  [withToken(`app: { token: ${'n'.repeat(16)}, roles: [read] }`), 'the same as that of tokens.cluster'],
  [withToken(`app: { token: ${SECRET} }`), 'needs "roles"'],
  [withToken(`app: { token: ${SECRET}, role: [read] }`), 'unknown key "role" in tokens.app; did you mean "roles"?'],
  [withToken(`app: { token: ${SECRET}, roles: [read, wirte] }`), 'place 2; did you mean "write"?'],
  [withToken(`app: { token: ${SECRET}, roles: [read], caches: [] }`), 'leave it out to allow all'],
  [withToken(`app: { token: ${SECRET}, roles: [read], caches: [defualt] }`), 'did you mean "default"?'],
  [withToken(`app: { token: ${SECRET}, roles: [admin], caches: [default] }`), 'cannot limit the role admin'],
  ['tls: { cert: a.pem }', 'tls needs "key"'],
  ['tls: { cert: a.pem, key: a.key, mutual: true }', 'tls.mutual needs "ca"'],
  [`tls: { cert: a.pem, key: "-----BEGIN ${SECRET}" }`, 'not its contents'],
  ['tls: { ca: ca.pem }\nnodes: { db: {} }', 'since db has no "tls" of its own'],
  ['nodes: { db: { tls: { cert: a.pem, key: a.key } } }', 'TLS is for all nodes or none'],
  ['nodes: { db: { hosts: [a] } }', 'hosts belongs to the console'],
  ['nodes: { db: {}, console: { hosts: ["https://a"] } }', 'no scheme, port or wildcard'],
  ['nodes: { db: {}, console: { parent: db } }', 'is no part of the tree'],
  ['nodes: { db: {}, console: {}, console-2: {} }', 'a second console'],
  ['nodes: { db: { address: "localhost:9" }, console: { address: "127.0.0.1:9" } }', 'the same address as db'],
])('%j is refused, and no secret is shown', async (text, expected) => {
  const error = await load(text).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'INVALID', message: expect.stringContaining(expected) });
  expect(error.message).not.toContain('hunter2');
});
