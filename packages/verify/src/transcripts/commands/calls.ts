/** The commands that an application's calls are. */
import type { Failure, Mutation, Session, SessionCallOptions, WriteAck } from '@tiercache/core';
import { type Line, parseValue } from '../line.ts';
import { spell, spellKey } from '../log.ts';
import type { Caller, Command } from '../stage.ts';

/** Starts the call, and gives `done` the words of its outcome. */
type Start = (session: Session, options: SessionCallOptions, done: (outcome: string | Failure) => void) => void;

/** Reads a call's own arguments. `subject` tells it apart in the log. */
export type Call = (line: Line, caller: Caller) => { readonly subject: string; readonly start: Start };

/** Adds what all calls share: the caller, `timeout=`, `&`, and the expected outcome. */
export function command(call: Call): Command {
  return (stage, line) => {
    const caller = stage.caller(line);
    const background = line.flag('&');
    const timeoutMs = line.durationOption('timeout');
    const expectation = line.expectation();
    const { subject, start } = call(line, caller);
    const startedAt = stage.now;

    stage.calls.add(line);
    start(caller.session, { timeoutMs }, (result) => {
      const outcome = typeof result === 'string' ? result : result.code;
      stage.calls.delete(line);
      stage.log.note(caller.id, `${subject} => ${outcome}`);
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
      subject: `read ${spellKey(key)}`,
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
    const mutation = mutationOf(line, line.listOption('dependsOn'));
    const own = { critical, noWait: line.flag('noWait') };
    return {
      subject: `write ${spellKey(mutation.key)}=${spell(mutation)}`,
      start: (session, options, done) =>
        session.write([mutation], { ...options, ...own }, (result) => done(outcomeOf(result))),
    };
  };
}

const sync: Call = () => ({
  subject: 'sync',
  start: (session, options, done) => session.sync(options, (result) => done(result.type === 'failure' ? result : 'ok')),
});

/** A call that removes entries by the name of their group, or of their cache. */
function removal(method: 'invalidate' | 'clear', what: string): Call {
  return (line) => {
    const name = line.word(what);
    return {
      subject: `${method} ${name}`,
      start: (session, options, done) => session[method](name, options, (result) => done(outcomeOf(result))),
    };
  };
}

/** Reads a key, a value and their options. */
export function mutationOf(line: Line, dependsOn: readonly string[]): Mutation {
  const group = line.option('group');
  return {
    key: line.key(),
    ...parseValue(line.word('a value')),
    ifVersion: line.numberOption('ifVersion'),
    ttlMs: line.durationOption('ttl'),
    tags: group === undefined && dependsOn.length === 0 ? undefined : { group, dependsOn },
  };
}

export function outcomeOf(result: WriteAck | Failure): string | Failure {
  return result.type === 'failure' ? result : `ok v${result.version}`;
}

export const CALLS: Record<string, Command> = {
  read: command(read(false)),
  'crit-read': command(read(true)),
  write: command(write(false)),
  'crit-write': command(write(true)),
  sync: command(sync),
  invalidate: command(removal('invalidate', 'a group')),
  clear: command(removal('clear', 'a cache')),
};
