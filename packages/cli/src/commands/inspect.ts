import { activeDatabase, healthOf, type ReachableNode, requireCache, type Tree } from '@tiercache/console/tree';
import { formatSize, keyOf, TiercacheError } from '@tiercache/core';
import type { Inspected, PerformedOperation } from '@tiercache/transport/services';
import { EXIT, type ExitStatus } from '../exit.ts';
import { note, outputClosed, print, toJson, write } from '../output.ts';
import { plural, table } from '../table.ts';
import { useTree } from '../tree/use-tree.ts';
import type { TreeFlags } from '../usage/flags.ts';
import { entryJson, preview, showKey } from '../values.ts';

export interface InspectFlags extends TreeFlags {
  readonly key?: readonly string[];
}

type Batches = AsyncIterable<Inspected[]>;

export function inspect(id: string, flags: InspectFlags): Promise<ExitStatus> {
  return useTree(flags, async (tree) => {
    const target = await targetOf(tree, id);
    const { admin, status } = target;
    requireCache(status, flags.cache);
    if (status.crashed && status.role === 'database') {
      throw new TiercacheError('UNAVAILABLE', `${id} is in crash mode; "tiercache recover ${id}" brings it back`);
    }
    const performed = status.role === 'client' ? await admin.operations() : undefined;
    const operations = performed?.filter(({ cache, key }) => {
      return (flags.cache ?? cache) === cache && (flags.key?.includes(key) ?? true);
    });
    const batches = status.crashed ? none() : admin.inspect({ cache: flags.cache, keys: flags.key, values: true });
    await (flags.json ? printAsJson : printAsTables)(target, batches, operations);
    return EXIT.done;
  });
}

/** A standby holds nothing, so the active database answers for it. */
async function targetOf(tree: Tree, id: string): Promise<ReachableNode> {
  const named = await tree.reach(id);
  if (!named.status.standingBy) return named;
  const active = activeDatabase(await tree.probeAll());
  if (!active) throw new TiercacheError('UNAVAILABLE', `${id} is standing by, and no database is active`);
  note(`tiercache: ${id} is standing by, so these are the entries of ${active.node.id}, the active database`);
  return active;
}

async function* none(): Batches {}

/** Prints one JSON document piece by piece, because a node may hold more data than fits in a string. */
async function printAsJson(target: ReachableNode, batches: Batches, operations?: readonly PerformedOperation[]) {
  const { id, role } = target.node;
  await write(`${toJson({ id, role, health: healthOf(target), operations }).slice(0, -1)},"entries":[`);
  let separator = '';
  for await (const batch of batches) {
    if (outputClosed()) return;
    if (batch.length === 0) continue;
    const entries = batch.map(({ cache, key, state, size, entry }) => {
      return toJson({ cache, key, state, size, ...(entry && entryJson(entry)) });
    });
    await write(separator + entries.join(','));
    separator = ',';
  }
  await print(']}');
}

async function printAsTables(target: ReachableNode, batches: Batches, operations?: readonly PerformedOperation[]) {
  let count = 0;
  for await (const batch of batches) {
    if (outputClosed()) return;
    if (batch.length === 0) continue;
    const header = count === 0 ? [['KEY', 'VERSION', 'STATE', 'SIZE', 'VALUE']] : [];
    await print(table([...header, ...batch.map(entryRow)]).join('\n'));
    count += batch.length;
  }
  await print(`${plural(count, 'entry', 'entries')} on ${target.node.id} (${healthOf(target)})`);
  if (!operations) return;
  const header = ['STARTED', 'OPERATION', 'KEY', 'OUTCOME', 'VERSION', 'SOURCE', 'TOOK'];
  const rows = operations.length > 0 ? table([header, ...operations.map(operationRow)]) : [];
  await print('', ...rows, plural(operations.length, 'recent operation'));
}

function entryRow({ cache, key, version, state, kind, size, entry }: Inspected): string[] {
  const isTombstone = kind === 'missing' && (state === 'primary' || state === 'backup');
  const value = isTombstone ? '(tombstone)' : entry && preview(entry);
  return [showKey(keyOf(cache, key)), String(version), state, formatSize(size), value ?? ''];
}

function operationRow(operation: PerformedOperation): string[] {
  const { startedAt, type, cache, key, keyCount, outcome, version, source, durationMs } = operation;
  const keys = keyCount === 0 ? '-' : showKey(keyOf(cache, key)) + (keyCount > 1 ? ` and ${keyCount - 1} more` : '');
  const took = `${durationMs.toFixed(1)} ms`;
  return [new Date(startedAt).toISOString(), type, keys, outcome, String(version || '-'), source || '-', took];
}
