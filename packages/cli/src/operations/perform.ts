import {
  checkKey,
  DEFAULT_CACHE,
  errorOf,
  type Key,
  keyOf,
  MAX_VALUE_BYTES,
  MISSING,
  TiercacheError,
  type Value,
} from '@tiercache/core';
import { EXIT, type ExitStatus } from '../exit.ts';
import { note, print, printJson, warn, write } from '../output.ts';
import type { Operation, OperationFlags } from '../usage/operations.ts';
import { entryJson, exactOutput, showKey, terminalOutput, valueOfBytes } from '../values.ts';
import type { Performer } from './performer.ts';

const ANSWERED_BY = { near: 'near-cache hit', l2: 'L2 hit', l1: 'L1 hit', database: 'read from the database' };

/** An operation that has been checked, and waits only for someone to perform it. */
export type Step = (performer: Performer, flags: OperationFlags) => Promise<ExitStatus>;

/** In a shell, standard input holds the commands, and each result needs a line of its own. */
export type Setting = 'command' | 'shell';

export async function prepare(operation: Operation, cache: string | undefined, setting: Setting): Promise<Step> {
  if (operation.type === 'sync') return sync;
  const key = keyOf(cache ?? DEFAULT_CACHE, operation.key);
  const problem = checkKey(key);
  if (problem) throw errorOf(problem);
  const target = { key, name: operation.key, critical: operation.critical };
  if (operation.type === 'read') return (performer, flags) => read(performer, target, flags, setting);
  const value = operation.type === 'write' ? await valueToWrite(operation.value, setting) : MISSING;
  return (performer, flags) => mutate(performer, target, value, flags);
}

interface Target {
  readonly key: Key;
  readonly name: string;
  readonly critical: boolean;
}

async function read(performer: Performer, { key, name, critical }: Target, flags: OperationFlags, setting: Setting) {
  const { minVersion, staleIfError, timeout: timeoutMs } = flags;
  const { entry, source, stale, path } = await performer.read(key, { critical, minVersion, staleIfError, timeoutMs });
  if (flags.trace) {
    note(`${path.join(' -> ')} (${ANSWERED_BY[source]})`);
  }
  if (entry.kind === 'missing') {
    if (flags.json) await printJson(null);
    warn(`key ${showKey(key)} not found`);
    return EXIT.negative;
  }
  if (flags.json) {
    await printJson({ key: name, ...entryJson(entry), source, stale, path: flags.trace ? path : undefined });
    return EXIT.done;
  }
  if (stale) warn('this value may be out of date, because no fresh one could be had');
  if (process.stdout.isTTY) await write(terminalOutput(entry));
  else await write(exactOutput(setting === 'shell' ? { ...entry, kind: 'text' } : entry));
  return EXIT.done;
}

async function mutate(performer: Performer, { key, name, critical }: Target, value: Value, flags: OperationFlags) {
  const options = { critical, noWait: flags.wait === false, timeoutMs: flags.timeout };
  const { version, path } = await performer.write({ key, ...value, ifVersion: flags.ifVersion }, options);
  if (flags.trace) note(`${path.join(' -> ')} (committed)`);
  if (flags.json) await printJson({ key: name, version, path: flags.trace ? path : undefined });
  else await print(`OK, version ${version}`);
  return EXIT.done;
}

async function sync(performer: Performer, flags: OperationFlags) {
  await performer.sync({ timeoutMs: flags.timeout });
  await (flags.json ? printJson({ synced: true }) : print('OK'));
  return EXIT.done;
}

async function valueToWrite(argument: string, setting: Setting): Promise<Value> {
  if (argument !== '-' || setting === 'shell') return valueOfBytes(Buffer.from(argument));
  if (process.stdin.isTTY) note('Type the value, and end it with Ctrl-D.');
  const chunks: Buffer[] = [];
  let bytes = 0;
  for await (const chunk of process.stdin) {
    bytes += chunk.length;
    if (bytes > MAX_VALUE_BYTES) {
      throw new TiercacheError(
        'TOO_LARGE',
        `standard input is past the limit for a value, 8 MiB (${MAX_VALUE_BYTES} bytes)`,
      );
    }
    chunks.push(chunk);
  }
  return valueOfBytes(Buffer.concat(chunks));
}
