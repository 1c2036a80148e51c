import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { TiercacheError } from '@tiercache/core';
import { messageOf } from '../exit.ts';

/**
 * Reads rosters, a line each, until its input ends, which the kernel sees to even after a SIGKILL of the writer.
 * It pauses before the removal, since a killed process may still finish the system call that it is in.
 */
const CLEANUP_SCRIPT = `
let pids = [];
require('node:readline').createInterface({ input: process.stdin })
  .on('line', (line) => { pids = JSON.parse(line); })
  .on('close', () => {
    for (const pid of pids) try { process.kill(pid, 'SIGKILL'); } catch {}
    const remove = () => require('node:fs').rmSync(process.argv[1], { recursive: true, force: true, maxRetries: 5 });
    setTimeout(remove, pids.length > 0 ? 200 : 0);
  });`;

/** A temporary folder that goes when this process does, however it ends, along with the processes that use it. */
export interface Scratch {
  readonly path: string;
  setPids(pids: readonly number[]): void;
}

export async function withScratch<T>(prefix: string, work: (scratch: Scratch) => Promise<T>): Promise<T> {
  const path = join(tmpdir(), `${prefix}-${randomUUID()}`);
  // Before the folder, so that there is no moment at which it could be left behind.
  const cleaner = spawn(process.execPath, ['-e', CLEANUP_SCRIPT, path], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  await once(cleaner, 'spawn');
  const cleaned = once(cleaner, 'close');
  cleaner.stdin.on('error', () => {});
  try {
    await mkdir(path, { mode: 0o700 }).catch((cause: unknown) => {
      throw new TiercacheError('INVALID', `cannot make a temporary folder: ${messageOf(cause)}`, { cause });
    });
    return await work({ path, setPids: (pids) => cleaner.stdin.write(`${JSON.stringify(pids)}\n`) });
  } finally {
    cleaner.stdin.end();
    const [status] = await cleaned;
    if (status !== 0) await rm(path, { recursive: true, force: true });
  }
}
