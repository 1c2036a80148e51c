import type { Context } from '../context.ts';
import { longestRoutineLapseMs } from '../lease-timing.ts';
import { HashRing } from './hash-ring.ts';
import type { RingLink } from './ring-link.ts';

/** Maps each key to a ring link. A table is immutable, so that the old and the new one can be compared key by key. */
export class RoutingTable {
  private readonly ring: HashRing<RingLink> | undefined;

  constructor(
    readonly links: readonly RingLink[],
    points: number,
  ) {
    this.ring = links.length > 1 ? new HashRing(links, points) : undefined;
  }

  linkOf(key: string): RingLink | undefined {
    return this.ring ? this.ring.ownerOf(key) : this.links[0];
  }

  hasLinks(links: readonly RingLink[]): boolean {
    return links.length === this.links.length && links.every((link) => this.links.includes(link));
  }
}

/**
 * Chooses the links that should form the ring. In order of preference, they are:
 * 1. The healthy links to L1s. A link on probation returns only after it has been healthy for `suspectAfter`, so that a
 *    flapping L1 does not keep moving keys.
 * 2. The link to the database, if it is healthy.
 * 3. The healthy links that are still on probation.
 * 4. The current links. If no link is healthy, moving keys would gain nothing.
 */
export function chooseLinks(
  context: Context,
  members: readonly RingLink[],
  databaseLink: RingLink,
  current: RoutingTable,
): readonly RingLink[] {
  const { awakeMs, settings } = context;
  const all = [...members, databaseLink];
  const longest = Math.max(...all.map(({ uplink }) => uplink.leaseEnd));
  for (const link of all) updateHealth(context, link, longest);

  const healthy = members.filter((link) => link.healthy);
  const proven = healthy.filter(
    (link) =>
      !link.onProbation || current.links.includes(link) || awakeMs - link.healthChangedAt >= settings.suspectAfterMs,
  );
  if (proven.length > 0) return proven;
  if (databaseLink.healthy) return [databaseLink];
  return healthy.length > 0 ? healthy : current.links;
}

/**
 * A link is unhealthy if it has ended, or if its lease has stopped advancing and fallen behind `longest`, the latest
 * lease end of any link. That is the sign of an L1 that has lost the database. A lease that is behind but still
 * advances is merely shorter, as during a rolling change of `lease`. If the database is down, all leases stop together
 * and no key moves.
 */
function updateHealth({ awakeMs, settings, host }: Context, link: RingLink, longest: number): void {
  const { heartbeatMs, suspectAfterMs } = settings;
  const { attached, leaseEnd } = link.uplink;
  if (link.seenLeaseEnd > -Infinity && leaseEnd - link.seenLeaseEnd > heartbeatMs / 2) link.renewedAt = awakeMs;
  link.seenLeaseEnd = leaseEnd;

  // A very short lease can have lapsed at every tick, although it is renewed just after each.
  const grows = awakeMs - link.renewedAt < suspectAfterMs && host.now() - leaseEnd < longestRoutineLapseMs(settings);
  // The margin includes a heartbeat, because grants reach the links at different times.
  const keepsUp = leaseEnd > -Infinity && leaseEnd >= longest - suspectAfterMs - heartbeatMs;
  // An L1 that switches to a new link of its own cancels its lease briefly, which is no reason to move its keys.
  const relinking = link.healthy && awakeMs - link.resetAt < suspectAfterMs / 2;
  const healthy = attached && (grows || keepsUp || relinking);
  if (healthy !== link.healthy) link.healthChangedAt = awakeMs;
  link.healthy = healthy;
}
