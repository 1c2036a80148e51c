import type { Context } from '../context.ts';
import { HashRing } from './hash-ring.ts';
import type { RingLink } from './ring-link.ts';

/** Which lane each key takes. It never changes; a new one replaces it. */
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
 * The lanes that keys should take: those of the view's L1s that are fit, or else the database's. Where nothing is
 * better than what there is, as when the database is down, no key moves.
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
 * A lease that stands still and falls behind the `longest` is that of an L1 which has lost the database. One that is
 * behind but grows is only shorter, as during a rolling change of `lease`.
 */
function updateHealth({ awakeMs, settings, host }: Context, link: RingLink, longest: number): void {
  const { heartbeatMs, suspectAfterMs } = settings;
  const { attached, leaseEnd } = link.uplink;
  if (link.seenLeaseEnd > -Infinity && leaseEnd - link.seenLeaseEnd > heartbeatMs / 2) link.renewedAt = awakeMs;
  link.seenLeaseEnd = leaseEnd;

  const grows = awakeMs - link.renewedAt < suspectAfterMs && leaseEnd > host.now();
  // Each hop may lag a heartbeat.
  const keepsUp = leaseEnd > -Infinity && leaseEnd >= longest - suspectAfterMs - heartbeatMs;
  // A short gap in the lease is an L1 that has taken a new link, and no reason to leave it.
  const relinking = link.healthy && awakeMs - link.resetAt < suspectAfterMs / 2;
  const healthy = attached && (grows || keepsUp || relinking);
  if (healthy !== link.healthy) link.healthChangedAt = awakeMs;
  link.healthy = healthy;
}
