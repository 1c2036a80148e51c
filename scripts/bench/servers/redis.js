import { once } from 'node:events';
import { createServer } from 'node:net';

const HOST = '127.0.0.1';

/** Redis takes port 0 to mean no TCP at all, so it cannot pick a port itself. */
async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

export async function startRedis(scope) {
  const port = await freePort();
  const args = ['--bind', HOST, '--port', String(port), '--dir', scope.folder(), '--save', ''];
  try {
    await scope.serve('redis-server', args, /Ready to accept connections/);
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
    throw new Error('The benchmark needs redis-server on the PATH. On Debian: apt-get install redis-server');
  }
  return { host: HOST, port };
}
