/** The commands of a loader (R16). */
import type { Key } from '@tiercache/core';
import { parseKey } from '../line.ts';
import { spell, spellKey } from '../log.ts';
import type { Caller, Command } from '../stage.ts';
import { type Call, command, mutationOf, outcomeOf } from './calls.ts';

const claim: Call = (line, { rights }) => {
  const key = line.key();
  const dependsOn = line.listOption('dependsOn');
  const holdMs = line.durationOption('hold');
  return {
    subject: `claim ${spellKey(key)}`,
    start: (session, options, done) =>
      session.requestLoadLease(key, { ...options, dependsOn, holdMs }, (result) => {
        if (result.type === 'failure') return done(result);
        if (result.type === 'present') return done(`present v${result.version}`);
        rights.set(key, { right: result, dependsOn });
        done('right');
      }),
  };
};

const fill: Call = (line, caller) => {
  const { right, dependsOn } = takeRight(caller, parseKey(line.peek() ?? ''));
  const mutation = mutationOf(line, dependsOn);
  return {
    subject: `fill ${spellKey(mutation.key)}=${spell(mutation)}`,
    start: (_session, options, done) => right.fill(mutation, options, (result) => done(outcomeOf(result))),
  };
};

function takeRight({ id, rights }: Caller, key: Key) {
  const held = rights.get(key);
  if (!held) throw new Error(`${id} has no right to load ${spellKey(key)}`);
  rights.delete(key);
  return held;
}

export const LOADS: Record<string, Command> = {
  claim: command(claim),
  fill: command(fill),
  abandon(stage, line) {
    takeRight(stage.caller(line), line.key()).right.abandon(line.option('error'));
    stage.settle();
  },
};
