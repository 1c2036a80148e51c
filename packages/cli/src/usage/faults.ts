import type { Command } from 'commander';
import type { FaultFlags } from '../commands/faults.ts';
import { action, addTreeFlags, duration, examples, positiveDuration } from './flags.ts';

const load = () => import('../commands/faults.ts');

const MESSAGES = 'such as read, crit-read, write, crit-write, update or revoke';

export function addFaultCommands(program: Command): void {
  program.commandsGroup('Inject faults (needs "faults: true" in the cluster file, the default under "up"):');

  const crash = program
    .command('crash')
    .summary('simulate the crash of a node')
    .description('Put a node in crash mode, in which it drops its copies and stops answering until it recovers.')
    .argument('<id>', "the node's id")
    .option('--on <message>', `crash not now, but at the next message of this type, ${MESSAGES}`)
    .option('--recover-after <duration>', 'recover this long after the crash', positiveDuration);
  addTreeFlags(crash)
    .addHelpText('after', examples('tiercache crash l2-1', 'tiercache crash l1-1 --on revoke --recover-after 5s'))
    .action(action(async (id: string, flags: FaultFlags) => (await load()).crash(id, flags)));

  const recover = program
    .command('recover')
    .summary('bring a node back from crash mode')
    .description(
      'Bring a node back from crash mode, and cancel its delays and any crash that is pending from "crash --on".',
    )
    .argument('<id>', "the node's id");
  addTreeFlags(recover)
    .addHelpText('after', examples('tiercache recover l2-1'))
    .action(action(async (id: string, flags: FaultFlags) => (await load()).recover(id, flags)));

  const delay = program
    .command('delay')
    .summary('delay the messages that reach a node')
    .description('Delay the messages that reach a node. Messages on each link stay in order.')
    .argument('<id>', "the node's id")
    .argument('<duration>', 'the delay; 0 ends all delays', duration)
    .option('--on <message>', `delay only the next message of this type, ${MESSAGES}`);
  addTreeFlags(delay)
    .addHelpText(
      'after',
      examples('tiercache delay l1-1 300ms', 'tiercache delay l2-1 2s --on update', 'tiercache delay l1-1 0'),
    )
    .action(action(async (id: string, ms: number, flags: FaultFlags) => (await load()).delay(id, ms, flags)));
}
