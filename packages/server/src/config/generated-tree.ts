/** A tree made from counts: balanced, or unbalanced from a seed. */
import { createHash } from 'node:crypto';
import type { Role } from '@tiercache/core';
import type { NodeSection, TreeSection } from './schema.ts';

/** A node whose place in the tree is settled, though perhaps not its address. */
export interface PlacedNode extends Omit<NodeSection, 'role'> {
  readonly id: string;
  readonly role: Role;
}

export function generateTree(tree: TreeSection): PlacedNode[] {
  const { l1 = 2, l2PerL1 = 2, clients = 2, standby, unbalanced, seed = 1 } = tree;
  // Each choice hangs on the seed and the node's id alone, so every node of a cluster works out the same tree.
  const draw = (id: string, choices: number) =>
    createHash('sha256').update(`${seed}/${id}`).digest().readUInt32BE() % choices;

  const l1Ids = Array.from({ length: l1 }, (_, i) => `l1-${i + 1}`);
  const l2Parents = l1Ids.flatMap((id) => Array<string>(unbalanced ? 1 + draw(id, l2PerL1) : l2PerL1).fill(id));
  const clientNodes = Array.from({ length: clients }, (_, i): PlacedNode => {
    const id = `client-${i + 1}`;
    const home = unbalanced ? draw(id, l2Parents.length) : spread(i, clients, l2Parents.length);
    return { id, role: 'client', parent: `l2-${home + 1}` };
  });
  return [
    ...(standby ? ['db', 'db-2'] : ['db']).map((id): PlacedNode => ({ id, role: 'database' })),
    ...l1Ids.map((id): PlacedNode => ({ id, role: 'l1', parent: 'db' })),
    ...l2Parents.map((parent, i): PlacedNode => ({ id: `l2-${i + 1}`, role: 'l2', parent })),
    ...clientNodes,
  ];
}

/** The parent of the `index`th child, with the children spaced evenly, so that a few still land under different L1s. */
export function spread(index: number, children: number, parents: number): number {
  return Math.floor((index * parents) / children);
}
