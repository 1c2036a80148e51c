import { freePort, HOST } from './port.js';

/** One member, which syncs its log before it acknowledges a write. */
export async function startEtcd(scope) {
  const port = await freePort();
  const [clients, peers] = [port, await freePort()].map((each) => `http://${HOST}:${each}`);
  const args = Object.entries({
    'data-dir': scope.folder(),
    'listen-client-urls': clients,
    'advertise-client-urls': clients,
    'listen-peer-urls': peers,
    'initial-advertise-peer-urls': peers,
    'initial-cluster': `default=${peers}`,
    logger: 'zap',
    'log-outputs': 'stdout',
  }).map(([flag, value]) => `--${flag}=${value}`);
  try {
    await scope.serve('etcd', args, /serving client traffic/);
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
    throw new Error('The benchmark needs etcd on the PATH. On Debian: apt-get install etcd-server');
  }
  return { host: HOST, port };
}
