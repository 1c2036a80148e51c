import { type Command, Option } from 'commander';
import type { CheckDataFlags } from '../commands/check-data.ts';
import { action, examples } from './flags.ts';

export function addCheckDataCommand(program: Command): void {
  program
    .command('check-data')
    .summary("check a stopped database node's data folder for damage")
    .description(
      'Read a whole data folder, and report damaged entries, entries that have vanished, and indexes that disagree ' +
        'with the entries. Exit 0 if it is sound, 1 on a fault, 2 if it is not a data folder of the current format, ' +
        '3 if it is in use or cannot be opened, 4 if the check was cut short.',
    )
    .argument('<dir>', 'the data folder')
    .option('--json', 'print the result as JSON')
    .addOption(new Option('--scan', 'be the child process that reads the folder').hideHelp())
    .addHelpText('after', examples('tiercache check-data ./data', 'tiercache check-data ./data --json'))
    .action(
      action(async (dir: string, flags: CheckDataFlags) =>
        (await import('../commands/check-data.ts')).checkData(dir, flags),
      ),
    );
}
