import { fork } from 'node:child_process';

/**
 * Starts a contestant in a process of its own, so that no other's heap, timers or compiled code weigh on it.
 * `driver` names a file in contestants/, whose `open(servers, options)` returns `get`, `set` and `hits`:
 * whether a read of the key is answered by the tier that is being measured.
 */
export async function startContestant(scope, { name, driver, options = {} }, servers, load) {
  const child = scope.adopt(fork(new URL('worker.js', import.meta.url)));
  const ended = new Promise((resolve) => child.once('exit', () => resolve({ error: 'its process ended' })));

  async function call(method, argument) {
    const replied = new Promise((resolve) => child.once('message', resolve));
    child.send({ method, argument });
    const { result, error } = await Promise.race([replied, ended]);
    if (error !== undefined) throw new Error(`${name}: ${error}`);
    return result;
  }

  await call('prepare', { driver, options, servers, load });
  return { call, run: (durationMs) => call('run', durationMs) };
}
