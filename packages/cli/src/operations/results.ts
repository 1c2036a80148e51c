/** Prints results, inside or outside a transaction. Each function returns the exit status for its result. */
import type { Key, Value } from '@tiercache/core';
import { EXIT, type ExitStatus } from '../exit.ts';
import { print, printJson, warn, write } from '../output.ts';
import { exactOutput, showKey, terminalOutput } from '../values.ts';
import type { OperationFlags } from './operation.ts';

/** In the shell, standard input carries commands and so cannot supply a value, and every result ends its line. */
export type RunMode = 'command' | 'shell';

export async function reportValue(value: Value, mode: RunMode): Promise<ExitStatus> {
  if (process.stdout.isTTY) await write(terminalOutput(value));
  else await write(exactOutput(mode === 'shell' ? { ...value, kind: 'text' } : value));
  return EXIT.done;
}

export async function reportMissing(key: Key, { json }: OperationFlags): Promise<ExitStatus> {
  if (json) await printJson(null);
  warn(`key ${showKey(key)} not found`);
  return EXIT.negative;
}

export async function reportPresence(
  name: string,
  exists: boolean,
  { json, trace }: OperationFlags,
  path?: readonly string[],
): Promise<ExitStatus> {
  await (json ? printJson({ key: name, exists, path: trace ? path : undefined }) : print(String(exists)));
  return exists ? EXIT.done : EXIT.negative;
}

export async function reportDone(outcome: string, { json }: OperationFlags): Promise<ExitStatus> {
  await (json ? printJson({ [outcome]: true }) : print('OK'));
  return EXIT.done;
}
