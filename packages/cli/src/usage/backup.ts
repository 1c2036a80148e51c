import type { Command } from 'commander';
import type { DumpFlags } from '../commands/dump.ts';
import type { RestoreFlags } from '../commands/restore.ts';
import { action, addTreeFlags, examples } from './flags.ts';

export function addBackupCommands(program: Command): void {
  program.commandsGroup('Back up:');

  const dump = program
    .command('dump')
    .summary('write a consistent backup as JSON Lines')
    .description(
      'Write a snapshot of the running cluster as JSON Lines. Scattered caches are read key by key. ' +
        'Table, query and module caches are left out, because their data lives in their sources.',
    )
    .option(
      '-o, --output <file>',
      'write to this file, replacing it only once the backup is complete (default: standard output)',
    );
  addTreeFlags(dump, 'only this cache (default: all)')
    .addHelpText(
      'after',
      examples('tiercache dump --output backup.jsonl', 'tiercache dump --cache users | gzip > users.jsonl.gz'),
    )
    .action(action(async (flags: DumpFlags) => (await import('../commands/dump.ts')).dump(flags)));

  const restore = program
    .command('restore')
    .summary('check a backup, and write it into the cluster')
    .description(
      'Check every line of a backup, and then write its entries into the cluster. A damaged file changes nothing. ' +
        'Keys that are not in the file stay, unless they depend on what is restored. It is safe to run again.',
    )
    .argument('<file>', 'a file from "tiercache dump", plain or gzipped; - reads standard input')
    .option('--dry-run', 'only check the file against the cluster');
  addTreeFlags(restore, 'only this cache (default: all in the file)')
    .addHelpText('after', examples('tiercache restore backup.jsonl', 'tiercache restore users.jsonl.gz --dry-run'))
    .action(
      action(async (file: string, flags: RestoreFlags) =>
        (await import('../commands/restore.ts')).restore(file, flags),
      ),
    );
}
