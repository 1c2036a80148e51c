/** The commands that an application's calls are. */
import { type CallOptions, type Failure, MISSING, nameOf, type Session, type Value } from '@tiercache/core';
import type { Line } from '../line.ts';
import { spell } from '../log.ts';
import type { Command } from '../stage.ts';

/** Starts the call, and gives `done` the words of its outcome. */
type Start = (session: Session, options: CallOptions, done: (outcome: string | Failure) => void) => void;

/** Reads a call's own arguments. `subject` tells it apart in the log. */
type Call = (line: Line) => { readonly subject: string; readonly start: Start };

/** Adds what all calls share: the caller, `timeout=`, `&`, and the expected outcome. */
function command(call: Call): Command {
  return (stage, line) => {
    const { session, process } = stage.life(line);
    if (!session || !process.running) throw new Error(`${process.id} cannot make a call`);
    const background = line.flag('&');
    const timeoutMs = line.durationOption('timeout');
    const expectation = line.expectation();
    const { subject, start } = call(line);
    const startedAt = stage.now;

    stage.calls.add(line);
    start(session, { timeoutMs }, (result) => {
      const outcome = typeof result === 'string' ? result : result.code;
      stage.calls.delete(line);
      stage.log.note(process.id, `${subject} => ${outcome}`);
      line.blame(() => expectation.check(outcome, stage.now - startedAt));
    });
    if (background || !stage.calls.has(line)) return;
    stage.runUntil('the call ends', () => !stage.calls.has(line));
    stage.settle();
  };
}

function read(critical: boolean): Call {
  return (line) => {
    const key = line.key();
    const own = { critical, staleIfError: line.flag('staleIfError'), minVersion: line.numberOption('minVersion') };
    return {
      subject: `read ${nameOf(key)}`,
      start: (session, options, done) =>
        session.read(key, { ...options, ...own }, (result) => {
          if (result.type === 'failure') return done(result);
          const { entry, source, stale } = result;
          done(`${spell(entry)} v${entry.version} from=${source} ${stale ? 'stale' : ''}`.trim());
        }),
    };
  };
}

function write(critical: boolean): Call {
  return (line) => {
    const mutation = {
      key: line.key(),
      ...parseValue(line.word('a value')),
      ifVersion: line.numberOption('ifVersion'),
    };
    const own = { critical, noWait: line.flag('noWait') };
    return {
      subject: `write ${nameOf(mutation.key)}=${spell(mutation)}`,
      start: (session, options, done) =>
        session.write([mutation], { ...options, ...own }, (result) =>
          done(result.type === 'failure' ? result : `ok v${result.version}`),
        ),
    };
  };
}

const sync: Call = () => ({
  subject: 'sync',
  start: (session, options, done) => session.sync(options, (result) => done(result.type === 'failure' ? result : 'ok')),
});

function parseValue(word: string): Value {
  if (word === 'missing') return MISSING;
  const [, character, count] = /^(.)\*(\d+)$/.exec(word) ?? [];
  return { kind: 'text', data: character?.repeat(Number(count)) ?? word };
}

export const CALLS: Record<string, Command> = {
  read: command(read(false)),
  'crit-read': command(read(true)),
  write: command(write(false)),
  'crit-write': command(write(true)),
  sync: command(sync),
};
