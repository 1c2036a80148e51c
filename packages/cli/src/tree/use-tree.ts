import { isAuthError, Tree, type TreeOptions } from '@tiercache/console/tree';
import { clusterOf, loadCluster } from '../cluster-file.ts';
import { credentialsOf } from '../credentials.ts';
import { DEFAULT_ENDPOINTS } from '../defaults.ts';
import type { TreeFlags } from '../usage/flags.ts';

/** Runs `work` on the cluster that `--config` or `--connect` names, and closes every connection afterwards. */
export async function useTree<T>(flags: TreeFlags, work: (tree: Tree) => Promise<T>): Promise<T> {
  const cluster = await clusterOf(flags);
  const options = { credentials: credentialsOf(flags, cluster), timeout: flags.timeout };
  return (cluster ? Tree.of(cluster, options) : await discover(flags.connect, options)).use(work);
}

function discover(connect: readonly string[] | undefined, options: TreeOptions): Promise<Tree> {
  if (connect?.length) return Tree.discover(connect, 'check --connect, or pass --config', options);
  const advice = 'start a cluster with "tiercache up", or name one with --connect or --config';
  // The default cluster's other addresses come from the config loader, which is slow to load. They are therefore tried
  // only if no L2 answers.
  return Tree.discover(DEFAULT_ENDPOINTS, advice, options).catch(async (error) => {
    if (isAuthError(error)) throw error;
    const { nodes } = await loadCluster(undefined);
    const others = [...nodes.values()].filter(({ role }) => role !== 'l2').map(({ address }) => address);
    return Tree.discover(others, advice, options).catch(() => Promise.reject(error));
  });
}
