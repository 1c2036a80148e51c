import { DEFAULT_TIMEOUT_MS } from '@tiercache/core';
import type { ExitStatus } from '../exit.ts';
import { openPerformer } from '../operations/open.ts';
import { prepare } from '../operations/perform.ts';
import type { Operation, OperationFlags, PerformerFlags } from '../usage/operations.ts';

export async function operate(operation: Operation, flags: OperationFlags & PerformerFlags): Promise<ExitStatus> {
  const step = await prepare(operation, flags.cache, 'command');
  const started = performance.now();
  const performer = await openPerformer(flags, 0);
  try {
    // One timeout covers both connecting and the operation.
    const timeout = Math.max(1, Math.ceil((flags.timeout ?? DEFAULT_TIMEOUT_MS) - (performance.now() - started)));
    return await step(performer, { ...flags, timeout });
  } finally {
    await performer.close();
  }
}
