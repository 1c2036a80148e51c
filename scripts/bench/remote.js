import { fork } from 'node:child_process';

/** The `execArgv` for a module that is written in TypeScript, or imports one. */
export const TYPESCRIPT = ['--import', new URL('../typescript/register.js', import.meta.url).href];

/**
 * Starts a module in a process of its own. Returns a function that calls the methods which the module passed to
 * `answer`, one call at a time.
 */
export function startRemote(scope, module, args = [], execArgv = []) {
  const child = scope.adopt(fork(module, args, { execArgv }));
  const ended = new Promise((resolve) => child.once('exit', () => resolve({ error: 'a process ended early' })));
  const next = () => Promise.race([new Promise((resolve) => child.once('message', resolve)), ended]);
  const listening = next();
  return async (method, argument) => {
    await listening;
    // A send fails only if the process has ended, which `next` reports.
    child.send({ method, argument }, () => {});
    const { result, error } = await next();
    if (error !== undefined) throw new Error(error);
    return result;
  };
}

/** The other end of `startRemote`. */
export function answer(methods) {
  process.on('message', async ({ method, argument }) => {
    try {
      process.send({ result: await methods[method](argument) });
    } catch (error) {
      process.send({ error: error.message });
    }
  });
  process.on('disconnect', () => process.exit());
  // A node handles SIGTERM itself, and the open channel could then keep its process alive.
  process.once('SIGTERM', () => process.exit());
  process.send({});
}
