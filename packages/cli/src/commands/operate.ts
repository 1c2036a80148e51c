import { DEFAULT_TIMEOUT_MS } from '@tiercache/core';
import type { ExitStatus } from '../exit.ts';
import { openBackend } from '../operations/open.ts';
import type { BackendFlags, Operation, OperationFlags } from '../operations/operation.ts';
import { prepare } from '../operations/perform.ts';

export async function operate(operation: Operation, flags: OperationFlags & BackendFlags): Promise<ExitStatus> {
  const prepared = await prepare(operation, flags.cache, 'command');
  const started = performance.now();
  const backend = await openBackend(flags, 0);
  try {
    // One timeout covers both connecting and the operation.
    const timeout = Math.max(1, Math.ceil((flags.timeout ?? DEFAULT_TIMEOUT_MS) - (performance.now() - started)));
    return await prepared(backend, { ...flags, timeout });
  } finally {
    await backend.close();
  }
}
