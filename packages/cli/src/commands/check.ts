import { cacheOf, nameOf } from '@tiercache/core';
import { DatabaseLost, type Difference, NodeCheck } from '../check/node-check.ts';
import { EXIT, type ExitStatus, messageOf } from '../exit.ts';
import { inert, print, printJson, withProgress } from '../output.ts';
import { formatCount, plural, table } from '../table.ts';
import { activeDatabase, type Health, healthOf, whyInactive } from '../tree/health.ts';
import { type Probe, type Reached, requireCache, Tree } from '../tree/tree.ts';
import type { TreeFlags } from '../usage/flags.ts';
import { showKey } from '../values.ts';

/** Every fault is named. Copies that differ but are not served can be all of a node's, after a failover. */
const MAX_UNSERVED_SHOWN = 20;

interface Outcome {
  readonly id: string;
  /** `unfinished` is a node that serves, but could not be compared to the end. */
  readonly state: 'checked' | 'unfinished' | Exclude<Health, 'serving'>;
  readonly reason?: string | undefined;
  readonly check?: NodeCheck;
}

export function check(flags: TreeFlags): Promise<ExitStatus> {
  return Tree.use(flags, async (tree) => {
    const probes = await tree.probeAll();
    const database = databaseOf(probes);
    requireCache(database.status, flags.cache);
    const checks: NodeCheck[] = [];

    async function checkNode(probe: Probe): Promise<Outcome> {
      const skipped = whySkipped(probe);
      if (skipped || !probe.up) return { id: probe.node.id, state: 'down', ...skipped };
      const check = new NodeCheck(probe.admin, database.admin);
      checks.push(check);
      try {
        await check.run(flags.cache);
        return { id: probe.node.id, state: 'checked', check };
      } catch (error) {
        if (error instanceof DatabaseLost) throw error;
        const fell = whySkipped(await tree.probe(probe.node));
        return { id: probe.node.id, state: 'unfinished', reason: messageOf(error), check, ...fell };
      }
    }

    const outcomes = await withProgress(
      () => `compared ${plural(copiesIn(checks), 'copy', 'copies')}`,
      () => Promise.all(probes.filter((probe) => probe.node.role !== 'database').map(checkNode)),
    );
    const status = exitStatusOf(outcomes);
    if (flags.json) await printJson(asJson(outcomes, status === EXIT.done));
    else await printReport(outcomes);
    return status;
  });
}

function databaseOf(probes: readonly Probe[]): Reached {
  const database = activeDatabase(probes);
  if (database) return database;
  const reasons = probes
    .filter(({ node }) => node.role === 'database')
    .map((probe) => (probe.up ? whyInactive(probe.status) : probe.reason));
  throw new DatabaseLost(reasons.join('; ') || 'the cluster lists none');
}

/** A node that serves nothing cannot serve anything wrong. */
function whySkipped(probe: Probe): Pick<Outcome, 'state' | 'reason'> | undefined {
  const state = healthOf(probe);
  return state === 'serving' ? undefined : { state, reason: probe.up ? undefined : probe.reason };
}

function copiesIn(checks: readonly (NodeCheck | undefined)[]): number {
  return checks.reduce((sum, check) => sum + (check?.counts.copies ?? 0), 0);
}

function exitStatusOf(outcomes: readonly Outcome[]): ExitStatus {
  if (outcomes.some(({ check }) => check?.faults.length)) return EXIT.negative;
  return outcomes.some(({ state }) => state === 'unfinished') ? EXIT.unavailable : EXIT.done;
}

function asJson(outcomes: readonly Outcome[], ok: boolean) {
  const list = (kind: 'faults' | 'unserved') =>
    outcomes.flatMap(({ id, check }) =>
      (check?.[kind] ?? []).map(({ key, reason, copy, database }) => {
        return { node: id, cache: cacheOf(key), key: nameOf(key), reason, copy, database: database ?? null };
      }),
    );
  const nodes = outcomes.map(({ id, state, reason, check }) => ({ id, state, reason, ...check?.counts }));
  return { ok, nodes, faults: list('faults'), unserved: list('unserved') };
}

async function printReport(outcomes: readonly Outcome[]): Promise<void> {
  let faults = 0;
  for (const { id, check } of outcomes) {
    if (!check) continue;
    faults += check.faults.length;
    for (const fault of check.faults) await print(`FAULT ${describe(id, fault)}`);
    for (const copy of check.unserved.slice(0, MAX_UNSERVED_SHOWN)) await print(`not served ${describe(id, copy)}`);
    const more = check.unserved.length - MAX_UNSERVED_SHOWN;
    if (more > 0) await print(`not served on ${id}: ${formatCount(more)} more, which --json lists`);
  }
  const skipped = outcomes.filter(({ state }) => state !== 'checked').map(({ id }) => id);
  const copies = plural(copiesIn(outcomes.map(({ check }) => check)), 'copy', 'copies');
  const verdict = `${faults === 0 ? 'No faults' : plural(faults, 'fault')} in ${copies}`;
  await print(
    ...table([['NODE', 'COPIES', 'FAULTS', 'IN FLIGHT', 'FROZEN', 'SUSPECT', 'RESULT'], ...outcomes.map(rowOf)]),
    '',
    `${verdict}.${skipped.length > 0 ? ` Not checked: ${skipped.join(', ')}.` : ''}`,
  );
}

function describe(id: string, { key, reason, copy, database }: Difference): string {
  const dated = database?.version ? `at version ${database.version}` : 'in Postgres';
  const stored = database ? `${database.preview} ${dated}` : 'no such key';
  const has = `it has ${copy.preview} at version ${copy.version}, and the database has ${stored}`;
  return `on ${id}, key ${showKey(key)}, ${reason}: ${has}`;
}

function rowOf({ id, state, reason, check }: Outcome): string[] {
  const { copies, inFlight, frozen, suspect } = check?.counts ?? {};
  const counts = [copies, check?.faults.length, inFlight, frozen, suspect];
  const result = state === 'checked' || state === 'unfinished' ? state : `skipped, ${state}`;
  const cells = counts.map((count) => (count === undefined ? '-' : formatCount(count)));
  return [id, ...cells, reason ? `${result}: ${inert(reason)}` : result];
}
