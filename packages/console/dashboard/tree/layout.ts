import type { Cluster, NodeState } from '../api.ts';
import { TIERS } from '../format.ts';
import { isOnRing, linksOf } from './links.ts';

export interface GridPosition {
  readonly column: number;
  /** Fractional for a node that stands level with the middle of its children. */
  readonly row: number;
}

export interface TreeLayout {
  readonly tiers: readonly NodeState['role'][];
  readonly rows: number;
  readonly places: ReadonlyMap<string, GridPosition>;
}

/**
 * Gives each tier a column, so that a large cluster grows downward and its text never has to shrink. Each leaf has its
 * own row, so a link that skips a tier crosses no node. Databases and the L1s of a ring have no subtree of their own,
 * so they are spread evenly over the rows instead.
 */
export function layOut(cluster: Cluster): TreeLayout {
  const { nodes } = cluster;
  const tiers = TIERS.filter((tier) => nodes.some(({ role }) => role === tier));
  const isSpread = ({ role }: NodeState) => role === 'database' || (role === 'l1' && cluster.routing === 'ring');
  const parentOf = (node: NodeState) => {
    const id = isOnRing(node, cluster) ? undefined : linksOf(node, cluster)[0]?.parent;
    const parent = nodes.find((other) => other.id === id);
    return parent && !isSpread(parent) && tiers.indexOf(parent.role) < tiers.indexOf(node.role) ? parent : undefined;
  };
  const stacked = nodes.filter((node) => !isSpread(node)).map((node) => ({ node, parent: parentOf(node) }));
  const places = new Map<string, GridPosition>();
  let leaves = 0;

  function stackChildren(of: NodeState | undefined): number[] {
    const children = stacked.filter(({ parent }) => parent === of);
    return children.map(({ node }) => {
      const below = stackChildren(node);
      const row = below.length > 0 ? (Math.min(...below) + Math.max(...below)) / 2 : leaves++;
      places.set(node.id, { column: tiers.indexOf(node.role), row });
      return row;
    });
  }
  stackChildren(undefined);

  const spread = tiers.map((tier) => nodes.filter((node) => node.role === tier && isSpread(node)));
  const rows = Math.max(leaves, ...spread.map(({ length }) => length));
  for (const [column, members] of spread.entries()) {
    const pitch = Math.min(rows / members.length, tiers[column] === 'database' ? 1.5 : Infinity);
    for (const [index, { id }] of members.entries()) {
      places.set(id, { column, row: (rows - 1) / 2 + (index - (members.length - 1) / 2) * pitch });
    }
  }
  return { tiers, rows, places };
}

/** The node that an arrow key, Home or End leads to. */
export function neighbour({ places }: TreeLayout, id: string, key: string): string | undefined {
  const from = places.get(id);
  if (!from) return undefined;
  const nearestFirst = [...places].sort(([, a], [, b]) => Math.abs(a.row - from.row) - Math.abs(b.row - from.row));
  const inColumn = (offset: number) => nearestFirst.filter(([, { column }]) => column === from.column + offset);
  const above = inColumn(0).filter(([, { row }]) => row < from.row);
  const below = inColumn(0).filter(([, { row }]) => row > from.row);
  const targets = {
    ArrowLeft: inColumn(-1)[0],
    ArrowRight: inColumn(1)[0],
    ArrowUp: above[0],
    ArrowDown: below[0],
    Home: above.at(-1),
    End: below.at(-1),
  };
  const targetsByKey = new Map(Object.entries(targets));
  return targetsByKey.has(key) ? (targetsByKey.get(key)?.[0] ?? id) : undefined;
}
