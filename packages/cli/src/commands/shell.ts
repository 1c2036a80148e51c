import { createInterface } from 'node:readline';
import { DEFAULT_NEAR_CACHE_BYTES } from '../defaults.ts';
import { EXIT, type ExitStatus } from '../exit.ts';
import { openPerformer } from '../operations/open.ts';
import { note, outputClosed } from '../output.ts';
import { Interpreter } from '../shell/interpreter.ts';
import { aborted, stopSignal } from '../signals.ts';
import type { OperationFlags, PerformerFlags } from '../usage/operations.ts';

export interface ShellFlags extends OperationFlags, PerformerFlags {
  readonly nearCache?: number;
}

export async function shell(flags: ShellFlags): Promise<ExitStatus> {
  const performer = await openPerformer(flags, flags.nearCache ?? DEFAULT_NEAR_CACHE_BYTES);
  try {
    return await readCommands(new Interpreter(performer, flags));
  } finally {
    // The goodbye spares writers the wait for this client's lease.
    await performer.close();
  }
}

async function readCommands(interpreter: Interpreter): Promise<ExitStatus> {
  const typed = process.stdin.isTTY === true;
  const lines = createInterface({
    input: process.stdin,
    output: typed ? process.stderr : undefined,
    prompt: 'tiercache> ',
    crlfDelay: Number.POSITIVE_INFINITY,
  });
  let worst: ExitStatus = EXIT.done;
  async function readAll(): Promise<ExitStatus> {
    if (typed) note('Type "help" for the commands, and "exit" or Ctrl-D to leave.');
    if (typed) lines.prompt();
    for await (const line of lines) {
      const status = await interpreter.run(line);
      if (status > worst) worst = status;
      if (interpreter.ended || outputClosed()) break;
      // A script would go on to commit a part of its transaction, or to write outside one.
      if (!typed && interpreter.transactionFailed) break;
      lines.setPrompt(interpreter.inTransaction ? 'tiercache*> ' : 'tiercache> ');
      if (typed) lines.prompt();
    }
    const status = await interpreter.finish();
    return status > worst ? status : worst;
  }
  const status = await Promise.race([readAll(), aborted(stopSignal()).then(() => EXIT.unavailable)]);
  lines.close();
  return typed ? EXIT.done : status;
}
