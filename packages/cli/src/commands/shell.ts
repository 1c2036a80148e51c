import { createInterface } from 'node:readline';
import { DEFAULT_NEAR_CACHE_BYTES } from '../defaults.ts';
import { EXIT, type ExitStatus } from '../exit.ts';
import { openBackend } from '../operations/open.ts';
import type { BackendFlags, OperationFlags } from '../operations/operation.ts';
import { note, outputClosed } from '../output.ts';
import { Interpreter } from '../shell/interpreter.ts';
import { aborted, stopSignal } from '../signals.ts';

export interface ShellFlags extends OperationFlags, BackendFlags {
  readonly nearCache?: number;
}

export async function shell(flags: ShellFlags): Promise<ExitStatus> {
  const backend = await openBackend(flags, flags.nearCache ?? DEFAULT_NEAR_CACHE_BYTES);
  try {
    return await readCommands(new Interpreter(backend, flags));
  } finally {
    // Closing gives up this client's lease, so that writers need not wait for it to expire.
    await backend.close();
  }
}

async function readCommands(interpreter: Interpreter): Promise<ExitStatus> {
  const isInteractive = process.stdin.isTTY === true;
  const lines = createInterface({
    input: process.stdin,
    output: isInteractive ? process.stderr : undefined,
    prompt: 'tiercache> ',
    crlfDelay: Number.POSITIVE_INFINITY,
  });
  let worst: ExitStatus = EXIT.done;
  async function readAll(): Promise<ExitStatus> {
    if (isInteractive) note('Type "help" for the commands, and "exit" or Ctrl-D to leave.');
    if (isInteractive) lines.prompt();
    for await (const line of lines) {
      const status = await interpreter.run(line);
      if (status > worst) worst = status;
      if (interpreter.ended || outputClosed()) break;
      // Stop a script here, or it would commit only part of its transaction, or write outside any transaction.
      if (!isInteractive && interpreter.transactionFailed) break;
      lines.setPrompt(interpreter.inTransaction ? 'tiercache*> ' : 'tiercache> ');
      if (isInteractive) lines.prompt();
    }
    const status = await interpreter.finish();
    return status > worst ? status : worst;
  }
  const status = await Promise.race([readAll(), aborted(stopSignal()).then(() => EXIT.unavailable)]);
  lines.close();
  return isInteractive ? EXIT.done : status;
}
