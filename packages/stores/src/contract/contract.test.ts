import * as codec from '@tiercache/transport/values';
import { describe, expect, onTestFinished, test } from 'vitest';
import { scratchFolder } from '../../test/support.ts';
import { Environment } from '../embedded/environment.ts';
import { EmbeddedStore } from '../embedded/store.ts';
import { MemoryStore } from '../memory/store.ts';
import { MemoryTable } from '../memory/table.ts';
import { CONTRACT_CACHE, checksOf } from './checks.ts';
import { storeContract } from './index.ts';

function mapModule(source = new Map()) {
  return {
    load: async (key) => source.get(key),
    store: (key, value) => source.set(key, value),
    delete: async (key) => source.delete(key),
  };
}

async function failures(checks) {
  const names = [];
  for (const { name, run } of checks) await run().catch(() => names.push(name));
  return names;
}

describe('the embedded store', () => {
  let environment;
  const open = (onDrop) => new EmbeddedStore(environment, onDrop);
  test.each(checksOf({ open, codec, lasts: true }))('$name', async ({ run }) => {
    environment = await Environment.open(scratchFolder());
    onTestFinished(() => environment.close());
    await run();
  });
});

describe('the memory store', () => {
  const open = (onDrop) => new MemoryStore(new MemoryTable([[CONTRACT_CACHE, {}]], 2 ** 20, onDrop));
  test.each(checksOf({ open, codec, lasts: false }))('$name', ({ run }) => run());
});

describe.each(['load store delete', 'load store', 'load delete', 'store delete', 'load', 'store', 'delete'])(
  'a module with %s',
  (names) => {
    const source = new Map([['theirs', 1]]);
    const all = mapModule(source);
    const module = Object.fromEntries(names.split(' ').map((name) => [name, all[name]]));
    test.each(storeContract(module, { codec, cleanUp: all.delete }))('$name', async ({ run }) => {
      await run();
      expect([...source]).toEqual([['theirs', 1]]);
    });
  },
);

test.each([
  ['gives null for a missing key', ({ load }) => ({ load: async (key) => (await load(key)) ?? null }), /never written/],
  ['loses falsy values', ({ load }) => ({ load: async (key) => (await load(key)) || undefined }), /every value/],
  ['makes text of values', ({ store }) => ({ store: (key, value) => store(key, String(value)) }), /every value/],
  ['deletes nothing', () => ({ delete() {} }), /a delete/],
  ['stores nothing', () => ({ store() {} }), /a restart/],
])('the contract fails a module that %s', async (_, fault, check) => {
  const sound = mapModule();
  expect((await failures(storeContract({ ...sound, ...fault(sound) }, { codec }))).join()).toMatch(check);
});

test('a source that holds one kind of value passes with values of its own', async () => {
  const sound = mapModule();
  const module = { ...sound, store: (key, value) => sound.store(key, Number(value)) };
  expect(await failures(storeContract(module, { codec, values: [1, 2.5] }))).toEqual([]);
});

test('the contract refuses to write what it cannot clean up', () => {
  expect(() => storeContract({ store() {} }, { codec })).toThrow('cleanUp');
});
