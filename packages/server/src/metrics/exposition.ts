/** Imported at the first scrape, so that no node's start waits for prom-client. */
import client from 'prom-client';
import type { HostedNode } from '../hosted-node.ts';
import { familiesOf } from './families.ts';

const { AggregatorRegistry, collectDefaultMetrics, Registry } = client;

const processMetrics = new Registry();
collectDefaultMetrics({ register: processMetrics });
// These are gauges, though their names say counter, and promtool objects. Each is only the sum of another family.
for (const kind of ['handles', 'requests', 'resources'])
  processMetrics.removeSingleMetric(`nodejs_active_${kind}_total`);

export async function exposition(node: HostedNode): Promise<string> {
  const families = [...familiesOf(node), ...(await processMetrics.getMetricsAsJSON())];
  // This is prom-client's one way to make a registry of values that were counted elsewhere.
  const registry = AggregatorRegistry.aggregate([families.map((family) => ({ ...family, aggregator: 'first' }))]);
  registry.setDefaultLabels({ node: node.config.id, role: node.config.role });
  return registry.metrics();
}
