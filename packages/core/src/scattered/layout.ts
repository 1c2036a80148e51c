import { cacheOf, type Key, keyOf } from '../entry.ts';
import { assert } from '../errors.ts';
import type { Member, View } from '../messages.ts';
import { HashRing, placeOf } from '../ring/hash-ring.ts';
import type { Bounds } from '../settings.ts';

/** The assignment of segments to primaries in one view. Every member computes the same assignment from the view. */
export class Layout {
  readonly number: number;
  /** The cluster time of the latest possible loss of keys. */
  readonly lossAt: number;
  /** The other members, in the view's order, starting after this one. */
  readonly others: readonly Member[];
  /** The member that gets a replica when there is no other origin to store it. Absent if this member is alone. */
  readonly next: Member | undefined;
  private readonly primaries: readonly (Member | undefined)[];

  constructor(
    view: View,
    readonly self: Member,
    { segments, ringPoints }: Bounds,
  ) {
    const at = view.members.indexOf(self);
    assert(at >= 0, 'only a member of a view has a layout for it');
    const ring = new HashRing(view.members, ringPoints);
    this.number = view.number;
    this.lossAt = view.lossAt ?? -Infinity;
    this.others = [...view.members.slice(at + 1), ...view.members.slice(0, at)];
    this.next = this.others[0];
    this.primaries = Array.from({ length: segments }, (_, segment) => ring.ownerOf(`segment ${segment}`));
  }

  primaryOf(segment: number): string {
    const primary = this.primaries[segment];
    assert(primary, 'every segment has a primary');
    return primary.id;
  }

  owns(segment: number): boolean {
    return this.primaries[segment] === this.self;
  }

  other(id: string): Member | undefined {
    return this.others.find((member) => member.id === id);
  }
}

export function segmentOf(key: Key, { segments }: Bounds): number {
  return placeOf(key) % segments;
}

/**
 * Returns the *clear marker* of the key's cache: the key with the empty name, which no application can use. A `clear`
 * is a write to the marker in every segment, and the marker holds its receipts.
 */
export function clearMarkerOf(key: Key): Key {
  return keyOf(cacheOf(key), '');
}
