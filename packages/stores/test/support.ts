import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { type Database, open as openLmdb } from 'lmdb';
import { onTestFinished } from 'vitest';
import { checkFolder, type DataFault } from '../src/embedded/check.ts';
import { openWriter } from './writer.ts';

const HERE = fileURLToPath(new URL('.', import.meta.url));

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'tiercache-store-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function open(folder = scratchFolder(), options = {}) {
  const writer = await openWriter(folder, options);
  onTestFinished(() => writer.opened.close());
  return { ...writer, folder };
}

/** Opens a new folder with these caches. */
export function openCaches(caches: object, options = {}) {
  return open(scratchFolder(), { caches: new Map(Object.entries(caches)), ...options });
}

export function contentsOf(folder: string) {
  return Object.fromEntries(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'base64')]));
}

let ownerCode = '';

/** Starts owner.ts as a process. `wrapper` is a command to run it under. */
export function spawnOwner(folder: string, { wrapper = [] as string[], uid = '' } = {}) {
  ownerCode ||= buildSync({
    entryPoints: [join(HERE, 'owner.ts')],
    bundle: true,
    format: 'esm',
    platform: 'node',
    // The code is passed as an argument, which has a limit. No owner opens Postgres.
    external: ['lmdb', 'fs-native-extensions', '*/postgres/open.ts'],
    minify: true,
    write: false,
  }).outputFiles[0].text;
  const [command, ...args] = [...wrapper, process.execPath, '--input-type=module', '-e', ownerCode, folder, uid];
  const child = spawn(command, args, { cwd: HERE, stdio: ['pipe', 'pipe', 'ignore'] });
  const exited = once(child, 'exit');
  const kill = async () => {
    child.kill('SIGKILL');
    await exited;
  };
  onTestFinished(kill);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  const next = async () => JSON.parse((await lines.next()).value ?? '{"ended":true}');
  const ask = (...request: unknown[]) => {
    child.stdin.write(`${JSON.stringify(request)}\n`);
    return next();
  };
  return { child, exited, kill, next, ask };
}

export async function faultsIn(folder: string): Promise<DataFault[]> {
  const faults: DataFault[] = [];
  await checkFolder(folder, (fault) => faults.push(fault));
  return faults;
}

/** Opens one table of a closed store directly. */
export async function withTable<T>(
  folder: string,
  name: string,
  use: (table: Database<Buffer, Buffer>) => T | Promise<T>,
): Promise<T> {
  const root = openLmdb({ path: folder, noSubdir: false, overlappingSync: false });
  try {
    return await use(root.openDB<Buffer, Buffer>(name, { encoding: 'binary', keyEncoding: 'binary' }));
  } finally {
    await root.close();
  }
}
