import { formatDuration } from '@tiercache/core';
import type { AdminClient } from '@tiercache/transport/services';
import { EXIT, type ExitStatus } from '../exit.ts';
import { print, printJson } from '../output.ts';
import { useTree } from '../tree/use-tree.ts';
import type { TreeFlags } from '../usage/flags.ts';

export interface FaultFlags extends TreeFlags {
  readonly on?: string;
  readonly recoverAfter?: number;
}

export function crash(id: string, flags: FaultFlags): Promise<ExitStatus> {
  const { on, recoverAfter: recoverAfterMs } = flags;
  return inject(id, flags, async (admin) => {
    await admin.crash({ on, recoverAfterMs });
    const when = on === undefined ? 'has crashed' : `will crash at its next ${on}`;
    const until = recoverAfterMs
      ? `it recovers ${formatDuration(recoverAfterMs)} after the crash`
      : `"tiercache recover ${id}" brings it back`;
    return { text: `${id} ${when}; ${until}`, json: { crashed: on === undefined, on, recoverAfterMs } };
  });
}

export function recover(id: string, flags: FaultFlags): Promise<ExitStatus> {
  return inject(id, flags, async (admin) => {
    const { wasCrashed } = await admin.recover();
    const text = wasCrashed ? `${id} has recovered` : `${id} had not crashed; any pending crash and delays are cleared`;
    return { text, json: { wasCrashed } };
  });
}

export function delay(id: string, delayMs: number, flags: FaultFlags): Promise<ExitStatus> {
  const { on } = flags;
  return inject(id, flags, async (admin) => {
    await admin.delay(delayMs, { on });
    const delayed = `${id} delays ${on === undefined ? 'every message' : `its next ${on}`} by ${formatDuration(delayMs)}`;
    return { text: delayMs === 0 ? `${id} no longer delays messages` : delayed, json: { delayMs, on } };
  });
}

function inject(
  id: string,
  flags: FaultFlags,
  act: (admin: AdminClient) => Promise<{ text: string; json: object }>,
): Promise<ExitStatus> {
  return useTree(flags, async (tree) => {
    const { text, json } = await act((await tree.reach(id)).admin);
    await (flags.json ? printJson({ id, ...json }) : print(text));
    return EXIT.done;
  });
}
