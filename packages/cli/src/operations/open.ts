import { TiercacheError } from '@tiercache/core';
import { clusterOf } from '../cluster-file.ts';
import { credentialsOf } from '../credentials.ts';
import { endpointsOf } from '../defaults.ts';
import type { PerformerFlags } from '../usage/operations.ts';
import type { LinkPerformer } from './link-performer.ts';
import type { Performer } from './performer.ts';

/** `nearCacheBytes` of 0 keeps no copies, so that no writer ever waits for this process. */
export async function openPerformer(flags: PerformerFlags, nearCacheBytes: number): Promise<Performer> {
  return flags.via === undefined ? openLink(flags, nearCacheBytes) : clientNode(flags.via, flags);
}

export async function openLink(flags: PerformerFlags, nearCacheBytes: number): Promise<LinkPerformer> {
  const { LinkPerformer } = await import('./link-performer.ts');
  const cluster = await clusterOf(flags);
  const endpoints = cluster
    ? [...cluster.nodes.values()].filter(({ role }) => role === 'l2').map(({ address }) => address)
    : endpointsOf(flags);
  return LinkPerformer.open(endpoints, credentialsOf(flags, cluster), nearCacheBytes, flags);
}

async function clientNode(id: string, flags: PerformerFlags): Promise<Performer> {
  const [{ useTree }, { CacheClient }] = await Promise.all([
    import('../tree/use-tree.ts'),
    import('@tiercache/transport/services'),
  ]);
  return useTree(flags, async (tree) => {
    if ((await tree.node(id)).role === 'database') {
      throw new TiercacheError('INVALID', `${id} is the database; --via takes a client node or a cache`);
    }
    const { address, status } = await tree.reach(id);
    if (status.crashed) throw new TiercacheError('UNAVAILABLE', `${id} is in crash mode`);
    return new CacheClient(address, credentialsOf(flags, await clusterOf(flags)));
  });
}
