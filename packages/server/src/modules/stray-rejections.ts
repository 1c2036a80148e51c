import { fileURLToPath } from 'node:url';
import { TiercacheError } from '@tiercache/core';
import type { Log } from '../logs/logger.ts';
import { textOf } from './user-module.ts';

/** In a build, the node's code is all in this one folder. */
const OWN_FOLDER = new URL('.', import.meta.url);

/**
 * A promise that a user's module forgets must not take the node's other caches down with it. One that the node's own
 * code rejects still ends the process, since its state can no longer be trusted. Returns the way to stop.
 */
export function logStrayRejections(paths: readonly string[], log: Log): () => void {
  if (paths.length === 0) return () => {};
  const onRejection = (reason: unknown) => {
    if (isOwn(reason)) throw reason;
    const text = textOf(reason);
    const named = paths.filter((path) => text.includes(path));
    const suspects = (named.length > 0 ? named : paths).join(' or ');
    const message = `nothing handled a rejected promise, most likely in ${suspects}; the node goes on. ${text}`;
    log.write('error', { type: 'module', message });
  };
  process.on('unhandledRejection', onRejection);
  return () => process.off('unhandledRejection', onRejection);
}

function isOwn(reason: unknown): boolean {
  if (!(reason instanceof Error) || reason instanceof TiercacheError) return false;
  // The engine's own functions have frames too, but no file.
  const frame = /^\s+at (?!.*\bnode:).*:\d+:\d+\)?$/m.exec(String(reason.stack))?.[0] ?? '';
  return frame.includes(OWN_FOLDER.href) || frame.includes(fileURLToPath(OWN_FOLDER));
}
