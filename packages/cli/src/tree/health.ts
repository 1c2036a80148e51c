import type { Probe } from './tree.ts';

export type Health = 'serving' | 'no lease' | 'starting' | 'crashed' | 'down';

export function healthOf(probe: Probe): Health {
  if (!probe.up) return 'down';
  if (probe.status.crashed) return 'crashed';
  if (probe.status.serving) return 'serving';
  return probe.node.role === 'database' ? 'starting' : 'no lease';
}
