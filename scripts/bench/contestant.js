import { startRemote, TYPESCRIPT } from './remote.js';

/**
 * Starts a contestant (one of the caches being compared) in a process of its own, so that no other contestant's heap,
 * timers or compiled code affect it. `driver` names a file in contestants/, whose `open(servers, options)` returns
 * `get`, `set` and `hits`. `hits` tells whether a read of the key is answered by the tier that is being measured.
 */
export async function startContestant(scope, { name, driver, options = {} }, servers, load) {
  const remote = startRemote(scope, new URL('worker.js', import.meta.url), [], TYPESCRIPT);
  const call = (method, argument) =>
    remote(method, argument).catch(({ message }) => {
      throw new Error(`${name}: ${message}`);
    });
  await call('prepare', { driver, options, servers, load });
  return { call, run: (durationMs) => call('run', durationMs) };
}
