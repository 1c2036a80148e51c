import { TiercacheClient } from './client.ts';
import { ClientNode } from './client-node.ts';
import { planConnect } from './options.ts';
import { TracedClient } from './tracing.ts';
import type { Client, ConnectOptions } from './types.ts';

/**
 * Joins a cluster. Rejects with `UNAVAILABLE`, naming each address tried, if no endpoint serves within `timeout`, and
 * with `UNAUTHENTICATED` or `FORBIDDEN` if the cluster refuses the token.
 */
export async function connect(options?: ConnectOptions): Promise<Client> {
  const plan = planConnect(options);
  const node = await ClientNode.attach(plan);
  return plan.tracer ? new TracedClient(node, plan.tracer) : new TiercacheClient(node);
}
