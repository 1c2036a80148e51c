import {
  ClusterCheck,
  type CopyDifference,
  type NodeCheckResult,
  type ScatteredCheck,
  type ScatteredDifference,
} from '@tiercache/console/check';
import { escapeControlCharacters } from '@tiercache/core';
import { EXIT, type ExitStatus } from '../exit.ts';
import { print, printJson, withProgress } from '../output.ts';
import { formatCount, plural, table } from '../table.ts';
import { useTree } from '../tree/use-tree.ts';
import type { TreeFlags } from '../usage/flags.ts';
import { showKey } from '../values.ts';

/** Faults are always listed in full. Unserved copies are capped, because a failover makes all of a node's suspect. */
const MAX_UNSERVED_SHOWN = 20;

const STATUS_OF = { ok: EXIT.done, faulty: EXIT.negative, unfinished: EXIT.unavailable };

export function check(flags: TreeFlags): Promise<ExitStatus> {
  return useTree(flags, async (tree) => {
    const check = new ClusterCheck(tree);
    await withProgress(
      () => `compared ${plural(check.copies, 'copy', 'copies')}`,
      () => check.run(flags.cache),
    );
    await (flags.json ? printJson(check.report()) : printReport(check));
    return STATUS_OF[check.verdict];
  });
}

async function printReport({ outcomes, scattered, copies }: ClusterCheck): Promise<void> {
  let faults = scattered?.faults.size ?? 0;
  for (const fault of scattered?.faults.values() ?? []) await print(`FAULT ${describeScattered(fault)}`);
  for (const { id, check } of outcomes) {
    if (!check) continue;
    faults += check.faults.length;
    for (const fault of check.faults) await print(`FAULT ${describe(id, fault)}`);
    for (const copy of check.unserved.slice(0, MAX_UNSERVED_SHOWN)) await print(`not served ${describe(id, copy)}`);
    const more = check.unserved.length - MAX_UNSERVED_SHOWN;
    if (more > 0) await print(`not served on ${id}: ${formatCount(more)} more, which --json lists`);
  }
  const skipped = outcomes.filter(({ state }) => state !== 'checked').map(({ id }) => id);
  if (scattered && scattered.state !== 'checked') skipped.push('the scattered caches');
  const rows = [...outcomes.map(rowOf), ...(scattered ? [scatteredRow(scattered)] : [])];
  const verdict = `${faults === 0 ? 'No faults' : plural(faults, 'fault')} in ${plural(copies, 'copy', 'copies')}`;
  await print(
    ...table([['NODE', 'COPIES', 'FAULTS', 'IN FLIGHT', 'FROZEN', 'SUSPECT', 'RESULT'], ...rows]),
    '',
    `${verdict}.${skipped.length > 0 ? ` Not checked: ${skipped.join(', ')}.` : ''}`,
  );
}

function describe(id: string, { key, reason, copy, database }: CopyDifference): string {
  const where = database?.version ? `at version ${database.version}` : 'in Postgres';
  const stored = database ? `${database.preview} ${where}` : 'no such key';
  const has = `it has ${copy.preview} at version ${copy.version}, and the database has ${stored}`;
  return `on ${id}, key ${showKey(key)}, ${reason}: ${has}`;
}

function rowOf({ id, state, reason, check }: NodeCheckResult): string[] {
  const { copies, inFlight, frozen, suspect } = check?.counts ?? {};
  const counts = [copies, check?.faults.length, inFlight, frozen, suspect];
  const result = state === 'checked' || state === 'unfinished' ? state : `skipped, ${state}`;
  const cells = counts.map((count) => (count === undefined ? '-' : formatCount(count)));
  return [id, ...cells, reason ? `${result}: ${escapeControlCharacters(reason)}` : result];
}

function describeScattered({ key, reason, copies }: ScatteredDifference): string {
  const held = copies.map(
    ({ node, state, version, preview }) => `${node} has ${preview} at version ${version} as ${state}`,
  );
  return `in scattered key ${showKey(key)}, ${reason}: ${held.join(', ')}`;
}

function scatteredRow({ state, reason, counts, faults }: ScatteredCheck): string[] {
  if (state === 'unsettled') return ['(scattered)', '-', '-', '-', '-', '-', 'skipped, not settled'];
  const cells = [counts.copies, faults.size, counts.inFlight].map((count) => formatCount(count));
  return ['(scattered)', ...cells, '-', '-', reason ? `${state}: ${escapeControlCharacters(reason)}` : state];
}
