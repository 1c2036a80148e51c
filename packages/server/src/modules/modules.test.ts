import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test, vi } from 'vitest';
import { loadPolicies, logStrayRejections } from './index.ts';

const folder = mkdtempSync(join(tmpdir(), 'tiercache-modules-'));
afterAll(() => rmSync(folder, { recursive: true }));

let written = 0;
function moduleOf(source, extension = 'mjs') {
  const path = join(folder, `${++written}.${extension}`);
  writeFileSync(path, source);
  return path;
}

async function load(cache) {
  const log = { write: vi.fn() };
  const caches = new Map([['c', { store: 'embedded', ...cache }]]);
  return { log, ...(await loadPolicies({ caches }, { role: 'l2' }, log)) };
}

const PEERS = [
  { id: 'l1-1', role: 'l1' },
  { id: 'l2-1', role: 'l2' },
  { id: 'l2-2', role: 'l2' },
];
const keepers = (placement, key) => PEERS.filter((peer) => placement(key, peer)).map(({ id }) => id);

test('a list places by id and by role, in its own cache only', async () => {
  const { placement } = await load({ placement: ['l1', 'l2-2'] });
  expect(keepers(placement, 'c/k')).toEqual(['l1-1', 'l2-2']);
  expect(keepers(placement, 'other/k')).toHaveLength(3);
});

test('a function places by key; where it fails nobody keeps the key, and that is logged once', async () => {
  const path = moduleOf(`export default (key) => {
    if (key === 'throws') throw new Error('no region');
    return { 'a/b': ['l2'], rejects: key === 'rejects' && Promise.reject(new Error('late')) }[key];
  }`);
  const { placement, log } = await load({ placement: path });
  expect(keepers(placement, 'c/a/b')).toEqual(['l2-1', 'l2-2']);
  expect(['throws', 'rejects', 'other'].flatMap((name) => keepers(placement, `c/${name}`))).toEqual([]);
  expect(log.write.mock.calls).toEqual([
    ['error', { type: 'placement', message: expect.stringContaining('no region') }],
  ]);
});

test.each([
  ['a function', 'export default () => ({ add() {}, touch() {}, remove() {}, evict: () => "b" })', 'mjs'],
  ['a class in CommonJS', 'module.exports = class { add() {} touch() {} remove() {} evict() { return "b" } }', 'cjs'],
])('an eviction policy may be %s', async (_, source, extension) => {
  const policy = (await load({ eviction: moduleOf(source, extension) })).evictions.get('c')();
  for (const key of ['c/a', 'c/b']) policy.add({ key });
  expect(policy.evict().key).toBe('c/b');
});

test.each([
  ['eviction', 'throw new Error("no licence")', /cannot be loaded: Error: no licence/],
  ['eviction', 'export default () => { throw new Error("no") }', /threw as it made a policy: Error: no/],
  ['eviction', 'export default () => ({ add() {}, evict() {} })', /without touch, remove/],
  ['placement', 'export const place = () => []', /needs a default export: a function from a key/],
])('refuses this %s module: %s', async (job, source, problem) => {
  const path = moduleOf(source);
  const error = await load({ [job]: path }).catch((error) => error);
  expect(error).toMatchObject({ code: 'INVALID', message: expect.stringMatching(problem) });
  expect(error.message).toContain(`the ${job} module of cache c (${path})`);
});

test("logs a module's stray rejection, and lets the node's own end the process", async () => {
  const log = { write: vi.fn() };
  const path = moduleOf('export default new Error("forgotten")');
  const { default: stray } = await import(path);
  const stop = logStrayRejections(['/other.js', path], log);
  const listener = process.listeners('unhandledRejection').at(-1);
  stop();
  expect(process.listeners('unhandledRejection')).not.toContain(listener);
  listener(stray);
  expect(() => listener(new Error('ours'))).toThrow('ours');
  expect(log.write).toHaveBeenCalledOnce();
  expect(log.write.mock.calls[0][1].message).toMatch(`most likely in ${path}; the node goes on. Error: forgotten`);
});
