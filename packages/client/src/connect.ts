import { LeafClient } from './client.ts';
import { Leaf } from './leaf.ts';
import { planConnect } from './options.ts';
import type { Client, ConnectOptions } from './types.ts';

/** Joins a cluster. Rejects with `UNAVAILABLE`, naming each address tried, if no endpoint serves within `timeout`. */
export async function connect(options?: ConnectOptions): Promise<Client> {
  return new LeafClient(await Leaf.attach(planConnect(options)));
}
