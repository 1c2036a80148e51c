import type { HostedNode } from '../hosted-node.ts';

/** The node's metrics, in Prometheus's text format. */
export async function metricsText(node: HostedNode): Promise<string> {
  const { exposition } = await import('./exposition.ts');
  return exposition(node);
}
