/** The commands of a loader, which requests a load lease and then fills the key or abandons the lease (R16). */
import type { Key } from '@tiercache/core';
import type { TranscriptClient, TranscriptCommand } from '../cluster.ts';
import { parseKey } from '../line.ts';
import { formatKey, formatValue } from '../log.ts';
import { type CallParser, command, mutationOf, outcomeOf } from './calls.ts';

const claim: CallParser = (line, { loadLeases }) => {
  const key = line.key();
  const dependsOn = line.listOption('dependsOn');
  const holdMs = line.durationOption('hold');
  return {
    subject: `claim ${formatKey(key)}`,
    start: (session, options, done) =>
      session.requestLoadLease(key, { ...options, dependsOn, holdMs }, (result) => {
        if (result.type === 'failure') return done(result);
        if (result.type === 'present') return done(`present v${result.version}`);
        loadLeases.set(key, { lease: result, dependsOn });
        done('right');
      }),
  };
};

const fill: CallParser = (line, caller) => {
  const { lease, dependsOn } = takeLoadLease(caller, parseKey(line.peek() ?? ''));
  const mutation = mutationOf(line, dependsOn);
  return {
    subject: `fill ${formatKey(mutation.key)}=${formatValue(mutation)}`,
    start: (_session, options, done) => lease.fill(mutation, options, (result) => done(outcomeOf(result))),
  };
};

function takeLoadLease({ id, loadLeases }: TranscriptClient, key: Key) {
  const held = loadLeases.get(key);
  if (!held) throw new Error(`${id} has no load lease for ${formatKey(key)}`);
  loadLeases.delete(key);
  return held;
}

export const LOADS: Record<string, TranscriptCommand> = {
  claim: command(claim),
  fill: command(fill),
  abandon(cluster, line) {
    takeLoadLease(cluster.caller(line), line.key()).lease.abandon(line.option('error'));
    cluster.settle();
  },
};
