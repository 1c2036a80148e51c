/** The built package's entry points, as an application imports them. */
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';

async function run(source) {
  const cwd = fileURLToPath(new URL('../..', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '--eval', source], { cwd });
  return JSON.parse(stdout);
}

test('tiercache/keyv throws the error class of the main entry', async () => {
  const source = `
    import { TiercacheError } from 'tiercache';
    import { KeyvTiercache } from 'tiercache/keyv';
    const store = new KeyvTiercache();
    await store.disconnect();
    console.log(await store.get('k').catch((error) => error instanceof TiercacheError));`;
  expect(await run(source)).toBe(true);
});

test('tiercache/store-contract passes a sound module, and fails one that loses writes', async () => {
  const source = `
    import { storeContract } from 'tiercache/store-contract';
    const rows = new Map();
    const sound = { load: (k) => rows.get(k), store: (k, v) => void rows.set(k, v), delete: (k) => void rows.delete(k) };
    const failures = [];
    for (const module of [sound, { ...sound, store() {} }]) {
      const results = await Promise.allSettled(storeContract(module).map((check) => check.run()));
      failures.push(results.filter(({ reason }) => reason).map(({ reason }) => reason.message));
    }
    console.log(JSON.stringify(failures));`;
  const [sound, lossy] = await run(source);
  expect(sound).toEqual([]);
  expect(lossy).not.toEqual([]);
});
