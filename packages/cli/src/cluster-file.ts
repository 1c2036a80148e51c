/** The code that reads a cluster file is slow to load, so a command loads it only once it needs it. */
import type { ClusterConfig } from '@tiercache/server/config';

/** The cluster of `--config`, if the flag was given. */
export async function clusterOf({ config }: { readonly config?: string }): Promise<ClusterConfig | undefined> {
  return config === undefined ? undefined : loadCluster(config);
}

export async function loadCluster(path: string | undefined): Promise<ClusterConfig> {
  return (await import('@tiercache/server/config')).loadCluster(path);
}
