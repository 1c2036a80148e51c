/**
 * Checks a data folder offline. An overwritten page can crash LMDB, so the command runs itself again as a child process
 * that reads the folder. The child writes each finding as a line of JSON at once, and its crash is one more finding.
 */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { type ErrorCode, escapeControlCharacters, TiercacheError } from '@tiercache/core';
import type { DataFault, DataTotals } from '@tiercache/stores/check';
import { EXIT, type ExitStatus } from '../exit.ts';
import { print, printJson } from '../output.ts';
import { plural } from '../table.ts';

export interface CheckDataFlags {
  readonly json?: boolean;
  readonly scan?: boolean;
}

type Finding =
  | { readonly type: 'fault'; readonly fault: DataFault }
  | { readonly type: 'totals'; readonly totals: DataTotals }
  | { readonly type: 'error'; readonly code: ErrorCode; readonly message: string };

const CRASH_SIGNALS: readonly string[] = ['SIGSEGV', 'SIGBUS', 'SIGABRT', 'SIGILL', 'SIGFPE', 'SIGTRAP'];
/** Windows has no such signals. It reports a crash as an exit status of at least this. */
const FIRST_WINDOWS_CRASH_STATUS = 0xc0000000;

export async function checkData(dir: string, flags: CheckDataFlags): Promise<ExitStatus> {
  if (flags.scan) return scan(dir);
  const { faults, totals } = await scanInChild(dir);
  if (flags.json) {
    await printJson({ verdict: faults.length === 0 ? 'ok' : 'faulty', ...totals, faults });
  } else {
    for (const { message } of faults) await print(`FAULT ${escapeControlCharacters(message)}`);
    const verdict = faults.length === 0 ? 'No faults' : plural(faults.length, 'fault');
    await print(totals ? `${verdict} in ${plural(totals.entries, 'entry', 'entries')}.` : `${verdict}.`);
  }
  return faults.length === 0 ? EXIT.done : EXIT.negative;
}

async function scanInChild(dir: string): Promise<{ faults: DataFault[]; totals: DataTotals | undefined }> {
  const args = [...process.execArgv, ...process.argv.slice(1, 2), 'check-data', '--scan', '--', dir];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'ignore'] });
  const exited = once(child, 'exit');
  const faults: DataFault[] = [];
  let totals: DataTotals | undefined;
  for await (const line of createInterface(child.stdout)) {
    const finding = parseFinding(line);
    if (finding?.type === 'error') throw new TiercacheError(finding.code, finding.message);
    if (finding?.type === 'fault') faults.push(finding.fault);
    if (finding?.type === 'totals') totals = finding.totals;
  }
  const [status, signal] = await exited;
  if (totals) return { faults, totals };
  const ending = signal ?? `exit status ${status}`;
  if (!CRASH_SIGNALS.includes(signal) && status < FIRST_WINDOWS_CRASH_STATUS) {
    throw new TiercacheError('UNAVAILABLE', `the process that reads the data folder ended early (${ending})`);
  }
  faults.push({ kind: 'file', message: `data.mdb has a damaged page, which stopped the check (${ending})` });
  return { faults, totals };
}

/** LMDB may print lines of its own, and a crash may cut the last line short. */
function parseFinding(line: string): Finding | undefined {
  try {
    return JSON.parse(line);
  } catch {
    return undefined;
  }
}

async function scan(dir: string): Promise<ExitStatus> {
  const { checkFolder } = await import('@tiercache/stores/check');
  try {
    send({ type: 'totals', totals: await checkFolder(dir, (fault) => send({ type: 'fault', fault })) });
  } catch (error) {
    if (!(error instanceof TiercacheError)) throw error;
    send({ type: 'error', code: error.code, message: error.message });
  }
  return EXIT.done;
}

/** Writes synchronously, so that a crash loses no finding. If the pipe is full, it tries until the parent has read. */
function send(finding: Finding): void {
  const line = Buffer.from(`\n${JSON.stringify(finding)}\n`);
  for (let sent = 0; sent < line.length; ) {
    try {
      sent += writeSync(1, line, sent);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') throw error;
    }
  }
}
