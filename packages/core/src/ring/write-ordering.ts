import { cacheOf } from '../entry.ts';
import type { ClientWrite } from '../messages.ts';
import type { RoutedRequest } from './routed-request.ts';

interface Dependencies {
  blockers: number;
  readonly followers: RoutedRequest[];
}

interface ClientWrites {
  readonly all: Map<RoutedRequest, Dependencies>;
  readonly spanning: Set<RoutedRequest>;
}

/**
 * Keeps a client's writes to a key in order across lanes (G5). Those of one key share a lane. A wide write takes
 * another, so it waits for the earlier writes that it overlaps, and the later ones wait for it.
 */
export class WriteOrdering {
  private readonly byClient = new Map<string, ClientWrites>();

  /** Whether the flight may go at once. */
  add(routed: RoutedRequest): boolean {
    const { write } = routed;
    // The commit of a prepared transaction has had its turn, and the writes behind it wait for it at the database.
    if (!write || write.transaction?.wasPrepared) return true;
    const writes: ClientWrites = this.byClient.get(write.client) ?? { all: new Map(), spanning: new Set() };
    this.byClient.set(write.client, writes);
    const dependencies: Dependencies = { blockers: 0, followers: [] };
    if (routed.spansLinks || writes.spanning.size > 0) {
      const overlaps = overlapWith(write);
      for (const earlier of routed.spansLinks ? writes.all.keys() : writes.spanning) {
        if (!earlier.write || !overlaps(earlier.write)) continue;
        writes.all.get(earlier)?.followers.push(routed);
        dependencies.blockers++;
      }
    }
    writes.all.set(routed, dependencies);
    if (routed.spansLinks) writes.spanning.add(routed);
    return dependencies.blockers === 0;
  }

  /** Gives the flights that may go now, in their order. */
  remove(routed: RoutedRequest): readonly RoutedRequest[] {
    const client = routed.write?.client;
    const writes = client === undefined ? undefined : this.byClient.get(client);
    const dependencies = writes?.all.get(routed);
    if (client === undefined || !writes || !dependencies) return [];
    writes.all.delete(routed);
    writes.spanning.delete(routed);
    if (writes.all.size === 0) this.byClient.delete(client);
    return dependencies.followers.filter((follower) => {
      const waiting = writes.all.get(follower);
      return waiting !== undefined && --waiting.blockers === 0;
    });
  }
}

function overlapWith({ mutations, clears }: ClientWrite): (other: ClientWrite) => boolean {
  const keys = new Set(mutations.map(({ key }) => key));
  const caches = new Set(mutations.map(({ key }) => cacheOf(key)));
  return (other) =>
    (other.clears !== undefined && caches.has(other.clears)) ||
    other.mutations.some(({ key }) => keys.has(key) || cacheOf(key) === clears);
}
