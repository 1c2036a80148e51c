import { createInterface } from 'node:readline';
import { Command } from 'commander';
import { DEFAULT_NEAR_CACHE_BYTES } from '../defaults.ts';
import { EXIT, type ExitStatus, reportError, reportUsageError } from '../exit.ts';
import { openPerformer } from '../operations/open.ts';
import { prepare } from '../operations/perform.ts';
import type { Performer } from '../operations/performer.ts';
import { note, outputClosed } from '../output.ts';
import { splitWords } from '../shell/words.ts';
import { aborted, stopSignal } from '../signals.ts';
import { addOperations, type OperationFlags, type PerformerFlags } from '../usage/operations.ts';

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
      if (typed) lines.prompt();
    }
    return worst;
  }
  const status = await Promise.race([readAll(), aborted(stopSignal()).then(() => EXIT.unavailable)]);
  lines.close();
  return typed ? EXIT.done : status;
}

class Interpreter {
  ended = false;
  #status: ExitStatus = EXIT.done;
  readonly #commands = new Command('>').usage('COMMAND [ARGUMENTS] [FLAGS]');

  constructor(performer: Performer, defaults: OperationFlags) {
    this.#commands
      .exitOverride()
      .configureOutput({ outputError: reportUsageError })
      .helpOption(false)
      .addHelpText('after', '\nQuote with \'...\' or "...". A # before a word starts a comment.');
    addOperations(this.#commands, async (operation, lineFlags) => {
      const flags = { ...defaults, ...lineFlags };
      const step = await prepare(operation, flags.cache, 'shell');
      this.#status = await step(performer, flags);
    });
    this.#commands
      .command('exit')
      .alias('quit')
      .description('leave the shell')
      .action(() => {
        this.ended = true;
      });
  }

  async run(line: string): Promise<ExitStatus> {
    this.#status = EXIT.done;
    try {
      const words = splitWords(line);
      if (words.length > 0) await this.#commands.parseAsync(words, { from: 'user' });
      return this.#status;
    } catch (error) {
      return reportError(error);
    }
  }
}
