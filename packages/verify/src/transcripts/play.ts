import { CALLS } from './commands/calls.ts';
import { FAULTS } from './commands/faults.ts';
import { LOADS } from './commands/loads.ts';
import { SQL } from './commands/sql.ts';
import { TRANSACTIONS } from './commands/transactions.ts';
import { planOf } from './commands/tree.ts';
import { WATCHING } from './commands/watching.ts';
import { Line } from './line.ts';
import { type Command, Stage } from './stage.ts';

const COMMANDS: Record<string, Command> = { ...CALLS, ...LOADS, ...TRANSACTIONS, ...FAULTS, ...SQL, ...WATCHING };

/**
 * Plays a transcript, and returns it with a fresh record beneath each command. Throws if an outcome is not the one
 * that its command states, or a command is not understood; the error holds the record up to there.
 */
export function play(transcript: string): string {
  const output: string[] = [];
  let stage: Stage | undefined;
  try {
    for (const [index, text] of transcript.trimEnd().split(/\r?\n/).entries()) {
      if (/^ +\d+ {2}/.test(text)) continue;
      output.push(text);
      if (text === '' || text.startsWith('#')) continue;

      const line = new Line(text, index + 1);
      const quietly = line.flag('quietly');
      line.blame(() => {
        if (stage) line.choice('a command', COMMANDS)(stage, line);
        else stage = new Stage(line.choice('a first command', { tree: planOf })(line));
        line.finish();
      });
      const rows = stage?.log.take() ?? [];
      if (!quietly) output.push(...rows);
    }
    const [unfinished] = stage?.calls ?? [];
    if (unfinished) throw new Error(`line ${unfinished.number}: the call has not ended when the transcript does`);
  } catch (error) {
    if (error instanceof Error) error.message += `\n\n${[...output, ...(stage?.log.take() ?? [])].join('\n')}`;
    throw error;
  }
  return `${output.join('\n')}\n`;
}
