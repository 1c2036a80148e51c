import type { AdminStatus } from '@tiercache/transport/services';
import type { Probe, ReachableNode } from './tree.ts';

export type NodeHealth = 'serving' | 'no lease' | 'starting' | 'standby' | 'crashed' | 'down';

export function healthOf(probe: Probe): NodeHealth {
  return probe.up ? healthOfReachable(probe) : 'down';
}

export function healthOfReachable(probe: ReachableNode): Exclude<NodeHealth, 'down'> {
  if (probe.status.crashed) return 'crashed';
  if (probe.status.standingBy) return 'standby';
  if (probe.status.serving) return 'serving';
  return probe.node.role === 'database' ? 'starting' : 'no lease';
}

/** Why a database node that answers has no store to look into, if that is so. */
export function whyInactive({ id, crashed, standingBy }: AdminStatus): string | undefined {
  if (crashed) return `${id} is in crash mode`;
  return standingBy ? `${id} is standing by` : undefined;
}

/** A node that has lost the lock may not know it yet, but it does not serve. */
export function activeDatabase(probes: readonly Probe[]): ReachableNode | undefined {
  const open = probes.flatMap((probe) =>
    probe.up && probe.node.role === 'database' && !whyInactive(probe.status) ? probe : [],
  );
  return open.find(({ status }) => status.serving) ?? open[0];
}
