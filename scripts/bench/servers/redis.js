import { freePort, HOST } from './port.js';

/** With `durable`, Redis syncs each write to disk before it answers, as tiercache does. */
export async function startRedis(scope, { durable = false } = {}) {
  const port = await freePort();
  const args = ['--bind', HOST, '--port', String(port), '--dir', scope.folder(), '--save', ''];
  if (durable) args.push('--appendonly', 'yes', '--appendfsync', 'always');
  try {
    await scope.serve('redis-server', args, /Ready to accept connections/);
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
    throw new Error('The benchmark needs redis-server on the PATH. On Debian: apt-get install redis-server');
  }
  return { host: HOST, port };
}
