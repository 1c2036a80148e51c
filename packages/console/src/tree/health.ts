import type { AdminStatus } from '@tiercache/transport/services';
import type { Probe, ReachableNode } from './probe.ts';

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

/** Why a reachable database node's store cannot be inspected, or undefined if it can. */
export function whyInactive({ id, crashed, standingBy }: AdminStatus): string | undefined {
  if (crashed) return `${id} is in crash mode`;
  return standingBy ? `${id} is standing by` : undefined;
}

/**
 * The active database node. Two may claim to be active if one has lost the leader lock without noticing yet. That one
 * is not serving, so a serving node is preferred.
 */
export function activeDatabase(probes: readonly Probe[]): ReachableNode | undefined {
  const open = probes.flatMap((probe) =>
    probe.up && probe.node.role === 'database' && !whyInactive(probe.status) ? probe : [],
  );
  return open.find(({ status }) => status.serving) ?? open[0];
}
