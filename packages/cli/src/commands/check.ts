import { cacheOf, nameOf } from '@tiercache/core';
import { DatabaseLost, type Difference, NodeCheck } from '../check/node-check.ts';
import { ScatteredCheck, type ScatteredDifference } from '../check/scattered-check.ts';
import { EXIT, type ExitStatus, messageOf } from '../exit.ts';
import { inert, print, printJson, withProgress } from '../output.ts';
import { formatCount, plural, table } from '../table.ts';
import { activeDatabase, type Health, healthOf, whyInactive } from '../tree/health.ts';
import { type Probe, type Reached, requireCache, Tree } from '../tree/tree.ts';
import { scatteredCachesOf } from '../tree/view.ts';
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
    const caches = scatteredCachesOf(database.status).filter((cache) => cache === (flags.cache ?? cache));
    const scattered = caches.length > 0 ? new ScatteredCheck(tree, database) : undefined;
    if (scattered) {
      const progress = () => `compared ${plural(scattered.counts.copies, 'scattered copy', 'scattered copies')}`;
      await withProgress(progress, () => scattered.run(caches));
    }
    const status = exitStatusOf(outcomes, scattered);
    if (flags.json) await printJson(asJson(outcomes, scattered, status === EXIT.done));
    else await printReport(outcomes, scattered);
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

function exitStatusOf(outcomes: readonly Outcome[], scattered: ScatteredCheck | undefined): ExitStatus {
  if (scattered?.faults.size || outcomes.some(({ check }) => check?.faults.length)) return EXIT.negative;
  return [...outcomes, scattered].some((part) => part?.state === 'unfinished') ? EXIT.unavailable : EXIT.done;
}

function asJson(outcomes: readonly Outcome[], scattered: ScatteredCheck | undefined, ok: boolean) {
  const list = (kind: 'faults' | 'unserved') =>
    outcomes.flatMap(({ id, check }) =>
      (check?.[kind] ?? []).map(({ key, reason, copy, database }) => {
        return { node: id, cache: cacheOf(key), key: nameOf(key), reason, copy, database: database ?? null };
      }),
    );
  const nodes = outcomes.map(({ id, state, reason, check }) => ({ id, state, reason, ...check?.counts }));
  return {
    ok,
    nodes,
    faults: list('faults'),
    unserved: list('unserved'),
    scattered: scattered && scatteredJson(scattered),
  };
}

function scatteredJson({ state, reason, counts, faults }: ScatteredCheck) {
  const listed = [...faults.values()].map(({ key, ...fault }) => ({ cache: cacheOf(key), key: nameOf(key), ...fault }));
  return { state, reason, ...counts, faults: listed };
}

async function printReport(outcomes: readonly Outcome[], scattered: ScatteredCheck | undefined): Promise<void> {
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
  const copies = plural(
    copiesIn(outcomes.map(({ check }) => check)) + (scattered?.counts.copies ?? 0),
    'copy',
    'copies',
  );
  const verdict = `${faults === 0 ? 'No faults' : plural(faults, 'fault')} in ${copies}`;
  await print(
    ...table([['NODE', 'COPIES', 'FAULTS', 'IN FLIGHT', 'FROZEN', 'SUSPECT', 'RESULT'], ...rows]),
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

function describeScattered({ key, reason, copies }: ScatteredDifference): string {
  const held = copies.map(
    ({ node, state, version, preview }) => `${node} has ${preview} at version ${version} as ${state}`,
  );
  return `in scattered key ${showKey(key)}, ${reason}: ${held.join(', ')}`;
}

function scatteredRow({ state, reason, counts, faults }: ScatteredCheck): string[] {
  if (state === 'unsettled') return ['(scattered)', '-', '-', '-', '-', '-', 'skipped, not settled'];
  const cells = [counts.copies, faults.size, counts.inFlight].map((count) => formatCount(count));
  return ['(scattered)', ...cells, '-', '-', reason ? `${state}: ${inert(reason)}` : state];
}
