import { checksum } from '../checksum.ts';

export interface Weighted {
  readonly id: string;
  /** The node's share of the keys is proportional to its weight. */
  readonly weight: number;
}

/** The number of points for a weight of 1. With this many, a node's share is typically within 4% of its fair share. */
export const RING_POINTS = 640;

/**
 * Consistent hashing. Each node has many points on a circle, and a key belongs to the first point at or after its own.
 * A point depends on its node's id alone, so a node that joins or leaves moves only its own keys.
 */
export class HashRing<Node extends Weighted> {
  private readonly points: Uint32Array;
  private readonly owners: readonly Node[];

  constructor(nodes: readonly Node[], pointsPerWeight = RING_POINTS) {
    const all = nodes.flatMap((node) => {
      const length = Math.max(1, Math.round(node.weight * pointsPerWeight));
      return Array.from({ length }, (_, i) => ({ at: placeOf(`${i} ${node.id}`), node }));
    });
    all.sort((a, b) => a.at - b.at || (a.node.id < b.node.id ? -1 : 1));
    this.points = Uint32Array.from(all, ({ at }) => at);
    this.owners = all.map(({ node }) => node);
  }

  /** Returns `undefined` only if the ring is empty. */
  ownerOf(key: string): Node | undefined {
    const place = placeOf(key);
    let low = 0;
    let high = this.points.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.points[middle] ?? 0) < place) low = middle + 1;
      else high = middle;
    }
    return this.owners[low] ?? this.owners[0];
  }
}

/**
 * Hashes a string to an unsigned 32-bit position on the circle. The checksum alone puts strings that differ only in
 * their last character close together, so it is mixed with MurmurHash3's finalizer.
 */
export function placeOf(text: string): number {
  let hash = checksum(text);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}
