import { type Command, Option } from 'commander';
import type { ReplayFlags } from '../commands/replay.ts';
import type { ShellFlags } from '../commands/shell.ts';
import type { WatchFlags } from '../commands/watch.ts';
import {
  action,
  addCacheFlags,
  addConnectFlag,
  type ConnectFlags,
  examples,
  groupName,
  groupNames,
  lifetime,
  positiveDuration,
  size,
  wholeNumber,
} from './flags.ts';

export type Operation =
  | { readonly type: 'read' | 'has' | 'delete'; readonly key: string; readonly critical: boolean }
  | { readonly type: 'write'; readonly key: string; readonly value: string; readonly critical: boolean }
  | { readonly type: 'invalidate'; readonly group: string }
  | { readonly type: 'clear'; readonly cache: string | undefined }
  | { readonly type: 'sync' };

export interface OperationFlags {
  readonly cache?: string;
  readonly json?: boolean;
  readonly trace?: boolean;
  readonly timeout?: number;
  readonly minVersion?: number;
  readonly staleIfError?: boolean;
  readonly ifVersion?: number;
  /** False after `--no-wait`. */
  readonly wait?: boolean;
  readonly critical?: boolean;
  readonly kind?: 'text' | 'json';
  readonly ttl?: number;
  readonly group?: string;
  readonly dependsOn?: readonly string[];
}

export interface BackendFlags extends ConnectFlags {
  readonly via?: string;
  readonly config?: string;
  readonly timeout?: number;
}

const CACHE_HELP = 'the cache (default: "default")';

const EXAMPLES: Readonly<Record<string, readonly string[]>> = {
  read: ['read greeting', 'read greeting --via client-1 --trace', 'read logo > logo.png'],
  write: [
    'write greeting hello',
    'write logo - < logo.png',
    'write counter 8 --if-version 41',
    'write report 42 --ttl 5m --depends-on orders',
    `write --cache users 7 --kind json '{"name":"Ada"}'`,
    'write -- flag --on',
  ],
  'crit-read': ['crit-read balance --json'],
  'crit-write': ['crit-write balance 100', 'crit-write owner me --if-version 0 --no-wait'],
  delete: ['delete greeting', 'delete session:42 --critical'],
  has: ['has session:42 && echo signed in'],
  invalidate: ['invalidate orders'],
  clear: ['clear --cache pages'],
  sync: ['sync --via client-1'],
};

export function addOperationCommands(program: Command): void {
  program.commandsGroup('Read and write:');

  const run = action(async (operation: Operation, flags: OperationFlags) => {
    return (await import('../commands/operate.ts')).operate(operation, flags);
  });
  for (const command of addOperations(program, run)) {
    const lines = (EXAMPLES[command.name()] ?? []).map((example) => `tiercache ${example}`);
    addBackendFlags(command).addHelpText('after', examples(...lines));
  }

  const shell = program
    .command('shell')
    .summary('run typed or piped operations on one client')
    .description('Run operations, one a line, on one client with a near cache. The flags are defaults for each line.')
    .option('--near-cache <size>', 'the size of the near cache; 0 for none (default: 64mb)', size);
  addBackendFlags(addSharedFlags(addTraceFlag(shell), CACHE_HELP))
    .addHelpText('after', examples('tiercache shell --trace', "printf 'write a 1\\nread a\\n' | tiercache shell"))
    .action(action(async (flags: ShellFlags) => (await import('../commands/shell.ts')).shell(flags)));

  const watch = program
    .command('watch')
    .summary("print a key's changes as they come")
    .description("Print a key's state, and then a line for each change, until Ctrl-C. A gap in the changes is marked.")
    .argument('<key>', 'up to 1 KiB')
    .option('--timeout <duration>', 'how long connecting may take (default: 10s)', positiveDuration);
  addConnectFlag(addCacheFlags(watch, CACHE_HELP))
    .option('--config <file>', 'take the nodes from this cluster file instead of --connect')
    .addHelpText('after', examples('tiercache watch greeting', 'tiercache watch price --cache prices --json'))
    .action(action(async (key: string, flags: WatchFlags) => (await import('../commands/watch.ts')).watch(key, flags)));

  const replay = program
    .command('replay')
    .summary('play a trace of reads, and report hits and latency')
    .description(
      'Read the keys of a trace in order, and report the hits of each tier, the database load and the latency. ' +
        'Exit 1 on a wrong read, and 4 on a failed one. Nothing is written without --write-first.',
    )
    .argument('<trace>', 'a key a line, plain or gzip')
    .option(
      '--write-first',
      'first OVERWRITE each key with a value derived from it, then check every read against that',
    )
    .option('--concurrency <n>', 'reads in flight', wholeNumber(1, 10_000), 64)
    .option('--clients <n>', 'clients, each starting at another endpoint', wholeNumber(1, 256), 1)
    .option('--near-cache <size>', "the size of each client's near cache; 0 for none (default: 64mb)", size);
  addConnectFlag(addSharedFlags(replay, CACHE_HELP))
    .addHelpText(
      'after',
      examples('tiercache replay keys.txt.gz', 'tiercache replay keys.txt --write-first --clients 4 --near-cache 1mb'),
    )
    .action(
      action(async (trace: string, flags: ReplayFlags) => (await import('../commands/replay.ts')).replay(trace, flags)),
    );
}

/** The operations as both the command line and the shell spell them. */
export function addOperations(
  parent: Command,
  run: (operation: Operation, flags: OperationFlags) => Promise<void>,
): Command[] {
  const keyed = (name: string, description: string) =>
    parent.command(name).description(description).argument('<key>', 'up to 1 KiB');
  const reading = (name: string, description: string, critical: boolean) =>
    keyed(name, description)
      .option('--min-version <version>', 'take no copy older than this version', wholeNumber(0))
      .action((key: string, flags: OperationFlags) => run({ type: 'read', key, critical }, flags));
  const changing = (name: string, description: string) =>
    keyed(name, description)
      .option('--if-version <version>', 'only if the key is at this version; 0 for a missing key', wholeNumber(0))
      .option('--no-wait', 'be refused rather than queue behind a CritWrite of the key');
  const writing = (name: string, description: string, critical: boolean) =>
    changing(name, description)
      .argument('<value>', 'text; on the command line, - reads standard input')
      .addOption(
        new Option('--kind <kind>', 'how to take the value; a table row is json (default: text)').choices([
          'text',
          'json',
        ]),
      )
      .option('--ttl <duration>', "how long the entry lives (default: the cache's ttl)", lifetime)
      .option('--group <group>', 'put the entry in this group, which removes what depends on the group', groupName)
      .option('--depends-on <group,...>', 'remove the entry when one of these groups or caches is written', groupNames)
      .action((key: string, value: string, flags: OperationFlags) =>
        run({ type: 'write', key, value, critical }, flags),
      );

  const withKeys = [
    reading('read', 'read a key from the nearest cache that has it', false)
      .alias('get')
      .option('--stale-if-error', 'if no fresh value can be had, take a copy that may be out of date'),
    writing('write', 'write a key; other copies follow within a lease', false).alias('set'),
    reading('crit-read', 'read a key from the database itself', true),
    writing('crit-write', 'write a key; no cache serves the old value afterwards', true),
    changing('delete', 'delete a key')
      .option('--group <group>', 'also remove what depends on this group', groupName)
      .option('--critical', 'as a CritWrite: no cache serves the old value afterwards')
      .action((key: string, flags: OperationFlags) => run({ type: 'delete', key, critical: !!flags.critical }, flags)),
    keyed('has', 'tell whether a key has a value; exit 1 if not')
      .option('--critical', 'ask the database itself')
      .action((key: string, flags: OperationFlags) => run({ type: 'has', key, critical: !!flags.critical }, flags)),
  ];
  const invalidate = parent
    .command('invalidate')
    .description('remove every entry, in any cache, that depends on a group')
    .argument('<group>', "a group, or a cache's name", groupName)
    .action((group: string, flags: OperationFlags) => run({ type: 'invalidate', group }, flags));
  const clear = parent
    .command('clear')
    .description('remove every entry of the cache that --cache names')
    .action((flags: OperationFlags) => run({ type: 'clear', cache: flags.cache }, flags));
  const sync = parent
    .command('sync')
    .description('wait until reads see every write acknowledged so far')
    .action((flags: OperationFlags) => run({ type: 'sync' }, flags));
  return [
    ...withKeys.map((command) => addSharedFlags(addTraceFlag(command), CACHE_HELP)),
    addSharedFlags(invalidate),
    addSharedFlags(clear, 'the cache to empty (required)'),
    addSharedFlags(sync),
  ];
}

function addTraceFlag(command: Command): Command {
  return command.option('--trace', 'show the path taken, on standard error');
}

function addSharedFlags(command: Command, cacheHelp?: string): Command {
  command.option('--timeout <duration>', 'how long an operation may take (default: 10s)', positiveDuration);
  return addCacheFlags(command, cacheHelp);
}

function addBackendFlags(command: Command): Command {
  return addConnectFlag(command)
    .option('--via <client>', 'have this client node do it')
    .option('--config <file>', 'take the nodes from this cluster file instead of --connect');
}
