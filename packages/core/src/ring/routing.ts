import type { Context } from '../context.ts';
import { HashRing } from './hash-ring.ts';
import type { Lane } from './lane.ts';

/** Which lane each key takes. It never changes; a new one replaces it. */
export class Routing {
  private readonly ring: HashRing<Lane> | undefined;

  constructor(
    readonly lanes: readonly Lane[],
    points: number,
  ) {
    this.ring = lanes.length > 1 ? new HashRing(lanes, points) : undefined;
  }

  laneOf(key: string): Lane | undefined {
    return this.ring ? this.ring.ownerOf(key) : this.lanes[0];
  }

  is(lanes: readonly Lane[]): boolean {
    return lanes.length === this.lanes.length && lanes.every((lane) => this.lanes.includes(lane));
  }
}

/**
 * The lanes that keys should take: those of the view's L1s that are fit, or else the database's. Where nothing is
 * better than what there is, as when the database is down, no key moves.
 */
export function chooseLanes(
  context: Context,
  members: readonly Lane[],
  direct: Lane,
  present: Routing,
): readonly Lane[] {
  const { awakeMs, settings } = context;
  const all = [...members, direct];
  const longest = Math.max(...all.map(({ uplink }) => uplink.leaseEnd));
  for (const lane of all) review(context, lane, longest);

  const fit = members.filter((lane) => lane.fit);
  const proven = fit.filter(
    (lane) => !lane.onProbation || present.lanes.includes(lane) || awakeMs - lane.changedAt >= settings.suspectAfterMs,
  );
  if (proven.length > 0) return proven;
  if (direct.fit) return [direct];
  return fit.length > 0 ? fit : present.lanes;
}

/**
 * A lease that stands still and falls behind the `longest` is that of an L1 which has lost the database. One that is
 * behind but grows is only shorter, as during a rolling change of `lease`.
 */
function review({ awakeMs, settings, host }: Context, lane: Lane, longest: number): void {
  const { heartbeatMs, suspectAfterMs } = settings;
  const { attached, leaseEnd } = lane.uplink;
  if (lane.seenLeaseEnd > -Infinity && leaseEnd - lane.seenLeaseEnd > heartbeatMs / 2) lane.renewedAt = awakeMs;
  lane.seenLeaseEnd = leaseEnd;

  const grows = awakeMs - lane.renewedAt < suspectAfterMs && leaseEnd > host.now();
  // Each hop may lag a heartbeat.
  const keepsUp = leaseEnd > -Infinity && leaseEnd >= longest - suspectAfterMs - heartbeatMs;
  // A short gap in the lease is an L1 that has taken a new link, and no reason to leave it.
  const relinking = lane.fit && awakeMs - lane.resetAt < suspectAfterMs / 2;
  const fit = attached && (grows || keepsUp || relinking);
  if (fit !== lane.fit) lane.changedAt = awakeMs;
  lane.fit = fit;
}
