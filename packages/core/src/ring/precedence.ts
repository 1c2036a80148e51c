import { cacheOf } from '../entry.ts';
import type { ClientWrite } from '../messages.ts';
import type { Flight } from './flight.ts';

interface Place {
  blockers: number;
  readonly followers: Flight[];
}

interface Writer {
  readonly all: Map<Flight, Place>;
  readonly wide: Set<Flight>;
}

/**
 * Keeps a client's writes to a key in order across lanes (G5). Those of one key share a lane. A wide write takes
 * another, so it waits for the earlier writes that it overlaps, and the later ones wait for it.
 */
export class Precedence {
  private readonly writers = new Map<string, Writer>();

  /** Whether the flight may go at once. */
  join(flight: Flight): boolean {
    const { write } = flight;
    // The commit of a prepared transaction has had its turn, and the writes behind it wait for it at the database.
    if (!write || write.transaction?.wasPrepared) return true;
    const writer: Writer = this.writers.get(write.client) ?? { all: new Map(), wide: new Set() };
    this.writers.set(write.client, writer);
    const place: Place = { blockers: 0, followers: [] };
    if (flight.wide || writer.wide.size > 0) {
      const overlaps = overlapWith(write);
      for (const earlier of flight.wide ? writer.all.keys() : writer.wide) {
        if (!earlier.write || !overlaps(earlier.write)) continue;
        writer.all.get(earlier)?.followers.push(flight);
        place.blockers++;
      }
    }
    writer.all.set(flight, place);
    if (flight.wide) writer.wide.add(flight);
    return place.blockers === 0;
  }

  /** Gives the flights that may go now, in their order. */
  leave(flight: Flight): readonly Flight[] {
    const client = flight.write?.client;
    const writer = client === undefined ? undefined : this.writers.get(client);
    const place = writer?.all.get(flight);
    if (client === undefined || !writer || !place) return [];
    writer.all.delete(flight);
    writer.wide.delete(flight);
    if (writer.all.size === 0) this.writers.delete(client);
    return place.followers.filter((follower) => {
      const waiting = writer.all.get(follower);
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
