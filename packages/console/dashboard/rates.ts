import type { Cluster } from './api.ts';

/** The counters that add up to a node's requests. A cache counts its reads; a write counts only where it is applied. */
const REQUESTS = ['hits', 'misses', 'reads', 'writes', 'scatteredReads', 'scatteredWrites'];

/** Each node's requests per second between two polls. A node whose counters were reset meanwhile is left out. */
export function ratesBetween(before: Cluster | undefined, after: Cluster): Map<string, number> {
  const rates = new Map<string, number>();
  if (!before || after.time <= before.time) return rates;
  const earlier = totalsOf(before);
  for (const [id, total] of totalsOf(after)) {
    const added = total - (earlier.get(id) ?? Infinity);
    if (added >= 0) rates.set(id, (added * 1000) / (after.time - before.time));
  }
  return rates;
}

function totalsOf({ nodes }: Cluster): Map<string, number> {
  const totals = new Map<string, number>();
  for (const node of nodes) {
    if (node.health === 'down' || node.crashed || node.standingBy) continue;
    totals.set(
      node.id,
      REQUESTS.reduce((sum, name) => sum + (node.counters[name] ?? 0), 0),
    );
  }
  return totals;
}
