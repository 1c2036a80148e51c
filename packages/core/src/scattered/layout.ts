import { cacheOf, type Key, keyOf } from '../entry.ts';
import { assert } from '../errors.ts';
import type { Member, View } from '../messages.ts';
import { HashRing, placeOf } from '../ring/hash-ring.ts';
import type { Bounds } from '../settings.ts';

/** Who does what under one view, as one of its members sees it. */
export class Layout {
  readonly number: number;
  readonly others: readonly Member[];
  /** Keeps the backup of what is written through its primary. Absent for a member that is alone. */
  readonly next: Member | undefined;
  private readonly primaries: readonly (Member | undefined)[];

  constructor(
    view: View,
    readonly self: Member,
    { segments, ringPoints }: Bounds,
  ) {
    const at = view.members.indexOf(self);
    const ring = new HashRing(view.members, ringPoints);
    this.number = view.number;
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

/** No user's key has an empty name, so each segment keeps the receipts of a cache's `clear` under that one. */
export function clearMarkerOf(key: Key): Key {
  return keyOf(cacheOf(key), '');
}
