import { putMany } from '@tiercache/client/internal';
import { TiercacheError } from '@tiercache/core';
import { cachesOf, requireDatabase } from '../backup/cluster.ts';
import { BackupFile } from '../backup/file.ts';
import { Restoration } from '../backup/restoration.ts';
import { type Survey, survey } from '../backup/survey.ts';
import { EXIT, type ExitStatus, messageOf } from '../exit.ts';
import { openLink } from '../operations/open.ts';
import { note, print, printJson, withProgress } from '../output.ts';
import { formatCount } from '../table.ts';
import { useTree } from '../tree/use-tree.ts';
import type { TreeFlags } from '../usage/flags.ts';

/** For each batch, which may have to outwait a dead holder, or a failover. */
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
    const found = await withProgress(
      () => `Entries checked: ${formatCount(checked)}`,
      () => survey(file, cachesOf(status), () => checked++),
    );
    const sound = `The backup is sound. Entries: ${formatCount(found.entries)}.`;
    if (flags.dryRun) {
      await (flags.json ? printJson({ entries: found.entries }) : print(sound));
      return EXIT.done;
    }
    note(sound);
    const tally = await carryOut(file, found, flags, () => clockOffset + performance.now());
    await (flags.json ? printJson({ entries: found.entries, ...tally }) : print(...describe(tally)));
    return EXIT.done;
  } finally {
    await file.close();
  }
}

async function carryOut(file: BackupFile, found: Survey, flags: RestoreFlags, clusterTime: () => number) {
  const { client } = await openLink(flags, 0);
  const restoration = new Restoration(file, found, {
    clusterTime,
    invalidate: (group) => client.invalidate(group, { timeout: WRITE_MS }),
    write: (mutations, isRestore) => putMany(client, mutations, { critical: true, isRestore, timeoutMs: WRITE_MS }),
  });
  const progress = () => `${formatCount(restoration.tally.restored)} of ${formatCount(found.entries)} entries`;
  try {
    await withProgress(
      () => `Restored ${progress()}`,
      () => restoration.run(),
    );
    return restoration.tally;
  } catch (cause) {
    // Any other code would promise that nothing was applied.
    const advice = `the restore stopped after ${progress()}, and is safe to run again`;
    throw new TiercacheError('OUTCOME_UNKNOWN', `${messageOf(cause)}; ${advice}`, { cause });
  } finally {
    await client.close();
  }
}

function describe({ restored, expired, outdated }: Restoration['tally']): string[] {
  return [
    `Entries restored: ${formatCount(restored)}.`,
    ...(expired > 0 ? [`Expired since the backup: ${formatCount(expired)}.`] : []),
    ...(outdated > 0 ? [`Skipped as depending on a cache that is not restored: ${formatCount(outdated)}.`] : []),
  ];
}
