import type { Isolation } from '@tiercache/client';
import { TiercacheError } from '@tiercache/core';
import { Command, Option } from 'commander';
import { EXIT, type ExitStatus, reportError, reportUsageError } from '../exit.ts';
import type { CommandBackend } from '../operations/backend.ts';
import type { OperationFlags } from '../operations/operation.ts';
import { prepare } from '../operations/perform.ts';
import { reportDone } from '../operations/results.ts';
import { warn } from '../output.ts';
import { addOperations } from '../usage/operation-syntax.ts';
import { ShellTransaction } from './transaction.ts';
import { splitWords } from './words.ts';

/** Runs the lines of a shell, one at a time. */
export class Interpreter {
  ended = false;
  /** Whether the last line failed, and was either a `begin` or a line inside an open transaction. */
  transactionFailed = false;
  #status: ExitStatus = EXIT.done;
  #transaction: ShellTransaction | undefined;
  readonly #commands = new Command('>').usage('COMMAND [ARGUMENTS] [FLAGS]');

  constructor(backend: CommandBackend, defaults: OperationFlags) {
    this.#commands
      .exitOverride()
      .configureOutput({ outputError: reportUsageError })
      .helpOption(false)
      .addHelpText('after', '\nQuote with \'...\' or "...". A # before a word starts a comment.');
    addOperations(this.#commands, async (operation, lineFlags) => {
      const flags = { ...defaults, ...lineFlags };
      if (this.#transaction) this.#status = await this.#transaction.perform(operation, flags);
      else this.#status = await (await prepare(operation, flags.cache, 'shell'))(backend, flags);
    });
    this.#addTransactionCommands(backend, defaults);
    this.#commands
      .command('exit')
      .alias('quit')
      .description('leave the shell')
      .action(() => {
        this.ended = true;
      });
  }

  get inTransaction(): boolean {
    return this.#transaction !== undefined;
  }

  async run(line: string): Promise<ExitStatus> {
    this.#status = EXIT.done;
    this.transactionFailed = false;
    try {
      const words = splitWords(line);
      if (words.length > 0) await this.#commands.parseAsync(words, { from: 'user' });
      return this.#status;
    } catch (error) {
      const status = reportError(error);
      this.transactionFailed = status !== EXIT.done && (this.inTransaction || /^\s*begin\b/.test(line));
      return status;
    }
  }

  /** Call at the end of the input. Rolls back any open transaction, and then returns the exit status `refused`. */
  async finish(): Promise<ExitStatus> {
    if (!this.inTransaction) return EXIT.done;
    await this.#takeTransaction().rollback();
    warn('the open transaction was rolled back');
    return EXIT.refused;
  }

  #addTransactionCommands(backend: CommandBackend, defaults: OperationFlags): void {
    const command = (name: string, description: string) =>
      this.#commands.command(name).description(description).option('--json', 'print the result as JSON');
    command('begin', 'start a transaction: writes are private until commit')
      .addOption(
        new Option('--isolation <level>', 'whether commit checks that what was read is unchanged')
          .choices(['serializable', 'read-committed'])
          .default('serializable'),
      )
      .action(async (flags: OperationFlags & { isolation: Isolation }) => {
        if (this.inTransaction) throw new TiercacheError('INVALID', 'a transaction is open; commit or rollback first');
        this.#transaction = ShellTransaction.begin(backend, flags.isolation, defaults.timeout);
        await reportDone('begun', { ...defaults, ...flags });
      });
    command('commit', "apply all of the transaction's writes, or none").action((flags: OperationFlags) =>
      this.#takeTransaction().commit({ ...defaults, ...flags }),
    );
    command('rollback', "discard the transaction's writes").action(async (flags: OperationFlags) => {
      await this.#takeTransaction().rollback();
      await reportDone('rolledBack', { ...defaults, ...flags });
    });
  }

  #takeTransaction(): ShellTransaction {
    const transaction = this.#transaction;
    if (!transaction) throw new TiercacheError('INVALID', 'no transaction is open; start one with begin');
    this.#transaction = undefined;
    return transaction;
  }
}
