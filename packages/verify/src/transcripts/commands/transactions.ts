/** The commands of a transaction (R17). */
import type { Check, Mutation, PreparedWrite } from '@tiercache/core';
import type { TranscriptClient, TranscriptCommand } from '../cluster.ts';
import { type Line, parseKey, parseValue } from '../line.ts';
import { type CallParser, command, outcomeOf } from './calls.ts';

const transact: CallParser = (line) => {
  const { mutations, checks } = contentOf(line);
  return {
    subject: 'transact',
    start: (session, options, done) =>
      session.transact(mutations, checks, options, (result) => done(outcomeOf(result))),
  };
};

const prepare: CallParser = (line, caller) => {
  const holdMs = line.durationOption('hold');
  const { mutations, checks } = contentOf(line);
  return {
    subject: 'prepare',
    start: (session, options, done) =>
      session.prepare(mutations, checks, { ...options, holdMs }, (result) => {
        if (result.type === 'failure') return done(result);
        caller.prepared = result;
        done('prepared');
      }),
  };
};

const commit: CallParser = (_line, caller) => ({
  subject: 'commit',
  start: (_session, options, done) => preparedBy(caller).commit(options, (result) => done(outcomeOf(result))),
});

const rollback: CallParser = (_line, caller) => ({
  subject: 'rollback',
  start: (_session, options, done) =>
    preparedBy(caller).rollback(options, (result) => done(result.type === 'failure' ? result : 'ok')),
});

/** `x=a` writes, and `x@3` checks that x is at version 3. */
function contentOf(line: Line): { mutations: Mutation[]; checks: Check[] } {
  const mutations: Mutation[] = [];
  const checks: Check[] = [];
  for (const word of line.rest()) {
    const [, name, value, version] = /^([^=@]+)(?:=(.+)|@(\d+))$/.exec(word) ?? [];
    if (!name) throw new Error(`"${word}" is neither KEY=VALUE nor KEY@VERSION`);
    if (value) mutations.push({ key: parseKey(name), ...parseValue(value) });
    else checks.push({ key: parseKey(name), version: Number(version) });
  }
  return { mutations, checks };
}

function preparedBy({ id, prepared }: TranscriptClient): PreparedWrite {
  if (!prepared) throw new Error(`${id} has prepared no transaction`);
  return prepared;
}

export const TRANSACTIONS: Record<string, TranscriptCommand> = {
  transact: command(transact),
  prepare: command(prepare),
  commit: command(commit),
  rollback: command(rollback),
};
