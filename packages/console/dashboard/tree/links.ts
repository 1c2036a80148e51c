import type { Cluster, NodeState } from '../api.ts';

export interface DrawnLink {
  readonly child: string;
  readonly parent: string;
  /**
   * `link` goes to the configured parent, and `moved` to another parent after a failover. `ring` goes from an L2 on a
   * ring to one of its L1s. `idle` marks where a link would be, for a standby or a node that has no link.
   */
  readonly kind: 'link' | 'moved' | 'ring' | 'idle';
}

function rootOf({ nodes }: Cluster): NodeState | undefined {
  const databases = nodes.filter(({ role }) => role === 'database');
  return databases.find(({ serving }) => serving) ?? databases[0];
}

export function isOnRing(node: NodeState, { routing }: Cluster): boolean {
  return routing === 'ring' && node.role === 'l2';
}

/** What a node is attached to now. */
export function linksOf(node: NodeState, cluster: Cluster): DrawnLink[] {
  const to = (parent: string | null | undefined, kind: DrawnLink['kind']) =>
    parent && parent !== node.id ? [{ child: node.id, parent, kind }] : [];
  if (node.role === 'database') return to(rootOf(cluster)?.id, 'idle');
  if (isOnRing(node, cluster)) return node.health === 'down' ? [] : node.lanes.flatMap((id) => to(id, 'ring'));
  // An L1 follows whichever database is active, so a link to either one is not a failover.
  if (node.role === 'l1') return node.parent ? to(node.parent, 'link') : to(rootOf(cluster)?.id, 'idle');
  if (!node.parent) return to(node.configuredParent, 'idle');
  return to(node.parent, node.parent === (node.configuredParent ?? node.parent) ? 'link' : 'moved');
}

export function describeLinks(node: NodeState, cluster: Cluster): string | undefined {
  if (node.role === 'database') return undefined;
  const links = linksOf(node, cluster);
  const parents = links.map(({ parent }) => parent).join(', ');
  switch (links[0]?.kind) {
    case 'link':
      return parents;
    case 'moved':
      return `${parents}, failed over from ${node.configuredParent}`;
    case 'ring':
      return `${parents}, by ring links`;
    default:
      return 'nothing';
  }
}
