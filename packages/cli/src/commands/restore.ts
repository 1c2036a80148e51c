import { putMany } from '@tiercache/client/internal';
import { TiercacheError } from '@tiercache/core';
import { cachesOf, requireDatabase } from '../backup/cluster.ts';
import { BackupFile } from '../backup/file.ts';
import { planRestore, type RestorePlan } from '../backup/restore-plan.ts';
import { Restorer } from '../backup/restorer.ts';
import { EXIT, type ExitStatus, messageOf } from '../exit.ts';
import { openLibraryBackend } from '../operations/open.ts';
import { note, print, printJson, withProgress } from '../output.ts';
import { formatCount } from '../table.ts';
import { useTree } from '../tree/use-tree.ts';
import type { TreeFlags } from '../usage/flags.ts';

/** The timeout for each batch, which may have to wait for a failover, or for a dead holder's lease to expire. */
const WRITE_MS = 60_000;

export interface RestoreFlags extends TreeFlags {
  readonly dryRun?: boolean;
}

export async function restore(path: string, flags: RestoreFlags): Promise<ExitStatus> {
  const file = await BackupFile.open(path, flags.cache);
  try {
    const { status } = await useTree(flags, async (tree) => requireDatabase(await tree.probeAll()));
    const clockOffset = status.clusterTime - performance.now();
    let checked = 0;
    const plan = await withProgress(
      () => `Entries checked: ${formatCount(checked)}`,
      () => planRestore(file, cachesOf(status), () => checked++),
    );
    const validMessage = `The backup is valid. Entries: ${formatCount(plan.entries)}.`;
    if (flags.dryRun) {
      await (flags.json ? printJson({ entries: plan.entries }) : print(validMessage));
      return EXIT.done;
    }
    note(validMessage);
    const counts = await applyBackup(file, plan, flags, () => clockOffset + performance.now());
    await (flags.json ? printJson({ entries: plan.entries, ...counts }) : print(...describe(counts)));
    return EXIT.done;
  } finally {
    await file.close();
  }
}

async function applyBackup(file: BackupFile, plan: RestorePlan, flags: RestoreFlags, clusterTime: () => number) {
  const { client } = await openLibraryBackend(flags, 0);
  const restorer = new Restorer(file, plan, {
    clusterTime,
    invalidate: (group) => client.invalidate(group, { timeout: WRITE_MS }),
    write: (mutations, isRestore) => putMany(client, mutations, { critical: true, timeoutMs: WRITE_MS }, isRestore),
  });
  const progress = () => `${formatCount(restorer.counts.restored)} of ${formatCount(plan.entries)} entries`;
  try {
    await withProgress(
      () => `Restored ${progress()}`,
      () => restorer.run(),
    );
    return restorer.counts;
  } catch (cause) {
    // Some batches may have been applied, and any other error code would promise that nothing was.
    const advice = `the restore stopped after ${progress()}, and is safe to run again`;
    throw new TiercacheError('OUTCOME_UNKNOWN', `${messageOf(cause)}; ${advice}`, { cause });
  } finally {
    await client.close();
  }
}

function describe({ restored, expired, outdated }: Restorer['counts']): string[] {
  return [
    `Entries restored: ${formatCount(restored)}.`,
    ...(expired > 0 ? [`Expired since the backup: ${formatCount(expired)}.`] : []),
    ...(outdated > 0 ? [`Skipped because they depend on a cache that is not restored: ${formatCount(outdated)}.`] : []),
  ];
}
