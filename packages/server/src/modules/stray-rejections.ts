import { fileURLToPath } from 'node:url';
import { TiercacheError } from '@tiercache/core';
import type { Log } from '../logs/logger.ts';
import { textOf } from './user-module.ts';

/** In a build, the node's code is all in this one folder. */
const OWN_FOLDER = new URL('.', import.meta.url);

/**
 * Logs unhandled rejections from users' modules, so that one faulty module does not take down the node's other caches.
 * A rejection from the node's own code still ends the process, because the node's state can no longer be trusted.
 * Returns the function that removes the listener.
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
  // Finds the first stack frame that has a source file. Frames of V8's built-ins have none, and Node's own are skipped.
  const frame = /^\s+at (?!.*\bnode:).*:\d+:\d+\)?$/m.exec(String(reason.stack))?.[0] ?? '';
  return frame.includes(OWN_FOLDER.href) || frame.includes(fileURLToPath(OWN_FOLDER));
}
