/** For errors in a user's code that no call can report. */
import { inspect } from 'node:util';

export function warn(message: string, error: unknown): void {
  process.emitWarning(message, { type: 'TiercacheWarning', detail: inspect(error) });
}

export function warnOnce(message: string): (error: unknown) => void {
  let warned = false;
  return (error) => {
    if (!warned) warn(message, error);
    warned = true;
  };
}
