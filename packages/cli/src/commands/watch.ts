import { entryOf } from '@tiercache/core';
import { EXIT, type ExitStatus } from '../exit.ts';
import { openLibraryBackend } from '../operations/open.ts';
import type { BackendFlags } from '../operations/operation.ts';
import { checkedKey } from '../operations/perform.ts';
import { outputClosed, print, printJson } from '../output.ts';
import { aborted, stopSignal } from '../signals.ts';
import { entryJson, lineOf, storedForm } from '../values.ts';

export type WatchFlags = Omit<BackendFlags, 'via'>;

export async function watch(key: string, flags: WatchFlags): Promise<ExitStatus> {
  checkedKey(flags.cache, key);
  const signal = stopSignal();
  const backend = await Promise.race([openLibraryBackend(flags, 0), aborted(signal)]);
  if (!backend) return EXIT.done;
  try {
    for await (const { value, version, gap } of backend.client.cache(flags.cache).watch(key, { signal })) {
      const entry = entryOf(storedForm(value), version);
      if (flags.json) await printJson({ key, ...entryJson(entry), gap });
      else await print(`version ${version}${gap ? ' (after a gap)' : ''}: ${lineOf(entry)}`);
      if (outputClosed()) break;
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    // A watcher holds a copy. Unless it closes its link, the next CritWrite of the key waits for its lease to expire.
    await backend.close();
  }
  return EXIT.done;
}
